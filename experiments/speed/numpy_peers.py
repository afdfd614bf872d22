"""The displacement case with SciPy and with python-control, around one NumPy controller."""

from typing import Any, NamedTuple

import control
import numpy as np
from scipy.integrate import solve_ivp

from experiments.speed.beam import Sampled, beam_model


class Settings(NamedTuple):
    """The loop's settings, with times counted in samples."""

    steps: int
    window: int
    start: int
    order: int
    lag: int
    sign: float
    a1: float
    a2: float
    covariance: float
    weight: float
    gain: float
    limit: float


def settings_of(scenario: dict[str, Any]) -> Settings:
    rcac, dt = scenario["controller"], scenario["sample_time"]
    angle = 2 * np.pi * rcac.get("frequency", scenario["disturbance"]["frequency"]) * dt
    return Settings(
        steps=round(scenario["duration"] / dt),
        window=round(scenario["metrics"]["window"] / dt),
        start=round(rcac["start"] / dt),
        order=rcac["order"],
        lag=rcac["delay"] + 2,
        sign=float(rcac["sign"]),
        a1=-2 * rcac["pole_radius"] * np.cos(angle),
        a2=rcac["pole_radius"] ** 2,
        covariance=rcac["initial_covariance"],
        weight=rcac["control_weight"],
        gain=scenario["filter"]["gain"],
        limit=scenario["actuator"]["limit"],
    )


class Controller:
    """RCAC for one actuator and one sensor. Call it once a sample with the measurement."""

    def __init__(self, settings: Settings) -> None:
        size = 2 * settings.order
        self.settings, self.k = settings, 0
        self.theta, self.regressor = np.zeros((2, size))
        self.covariance = settings.covariance * np.eye(size)
        self.waiting = [np.zeros(size + 1)] * settings.lag
        self.latest, self.previous = np.zeros((2, size + 1))

    def __call__(self, measurement: float) -> float:
        s, phi = self.settings, self.regressor
        error, applied = -s.gain * measurement, 0.0
        if self.k >= s.start:
            applied = min(max(phi @ self.theta, -s.limit), s.limit)
            self.waiting.append(np.append(phi, applied))
            filtered = s.sign * self.waiting.pop(0) - s.a1 * self.latest - s.a2 * self.previous
            self.latest, self.previous = filtered, self.latest
            rows = np.stack([filtered[:-1], np.sqrt(s.weight) * phi])
            spread = self.covariance @ rows.T
            gains = np.linalg.solve(np.eye(2) + rows @ spread, spread.T).T
            residuals = rows @ self.theta + np.array([error - filtered[-1], 0])
            self.theta = self.theta - gains @ residuals
            self.covariance -= gains @ spread.T
        self.regressor = np.concatenate([[applied, error], phi[:-2]])
        self.k += 1
        return applied


def with_rk45(scenario: dict[str, Any], steps: int) -> np.ndarray:
    """The first samples of the displacement, by one `solve_ivp` call an interval."""
    a, b, e, c = beam_model(scenario["plant"])
    tone, dt = scenario["disturbance"], scenario["sample_time"]
    force, omega = e * tone["amplitude"], 2 * np.pi * tone["frequency"]
    controller, x, samples = Controller(settings_of(scenario)), np.zeros(len(a)), []

    def rate(t: float, x: np.ndarray, held: np.ndarray) -> np.ndarray:
        return a @ x + held + force * np.sin(omega * t)

    for k in range(steps):
        samples.append(c @ x)
        held = b * controller(samples[-1])
        x = solve_ivp(rate, (k * dt, (k + 1) * dt), x, "RK45", args=(held,)).y[:, -1]
    return np.array(samples)


def with_python_control(plant: Sampled, settings: Settings) -> float:
    """The closed-loop peak in the last window.

    The loop is one discrete-time system, which is much faster than `control.interconnect`.
    """
    controller = Controller(settings)

    def update(t: float, x: np.ndarray, u: np.ndarray, params: dict) -> np.ndarray:
        applied = controller(plant.between[0] @ x)
        # The last entry keeps the input that led to this state.
        return plant.transition @ np.append(x[:-1], applied)

    system = control.nlsys(update, None, inputs=0, states=len(plant.initial), dt=1)
    times = np.arange(settings.steps + 1)
    states = control.input_output_response(system, times, 0, plant.initial).states
    with_inputs = np.vstack([states[:-1, :-1], states[-1, 1:]])
    return np.abs(plant.between @ with_inputs[:, -settings.window :]).max()
