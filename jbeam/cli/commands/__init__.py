"""One module for each command, with a function of the same name. `Command` may name its class.

A command goes in this order, so that bad input is refused before the slow imports:

    loaded = load_scenario(scenario, settings)
    output = Output(out, overwrite, as_json, default="simulate")
    from jbeam.studies... import study
    with progress_bar("Working") as progress:
        result = study(loaded, progress=progress)
    output.deliver(result)
"""
