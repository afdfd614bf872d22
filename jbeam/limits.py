"""The largest input that jbeam accepts. Each limit is checked before memory is taken."""

MAX_STATES = 4_000  # of a plant; half as many modes or degrees of freedom
MAX_ELEMENTS = 1_000  # of the cantilever
MAX_CHANNELS = 32  # actuators, sensors or judged points
MAX_TONES = 64
MAX_BANDS = 48  # of a disturbance's random motion
MAX_STEPS = 50_000_000  # samples in a run
MAX_TRACE_VALUES = 250_000_000  # numbers that `simulate` keeps
MAX_ORDER = 1_000  # of a controller
MAX_COEFFICIENTS = 4_000  # in RCAC's θ
MAX_DELAY = 4_000  # samples
MAX_SPAN = 65_536  # samples that the supervisor adds up, which float32 still does well
MAX_RETRIES = 8  # of the supervisor, whose doubled waits must fit the C's counters
MAX_SCHEDULED = 1_000  # spans or times in one key of the schedule or of the events
MAX_RUNS = 10_000_000  # cells of a grid
MAX_TUNED_CELLS = 10_000  # cells of a grid that `tune` takes
MAX_TUNED_VALUES = 10_000  # whole numbers within the bounds of one key
MAX_TUNED_SIZES = 5  # values of a size that are tried, since each compiles its own programs
MAX_ARRAY_VALUES = 100_000_000  # numbers in one array or recording of a file
MAX_RECORD_ROWS = 5_000_000  # samples or frequency lines that `identify` takes
MAX_RECORD_VALUES = 20_000_000  # in the columns that it is given
MAX_RECORDS = 64  # separate ones, or realisations, in one fit
MAX_IDENTIFIED_DELAY = 1_024  # samples
MAX_TEXT_BYTES = 500_000_000  # of a CSV or Matrix Market file
MAX_LINE_CHARACTERS = 2_000_000  # in one line of a text table
MAX_SCENARIO_BYTES = 10_000_000
MAX_SOLVER_STEPS = 100_000  # in one sample interval
