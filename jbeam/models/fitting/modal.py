"""A discrete model as a delay and a sum of modes."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal

from jbeam.models.realisation import System


class Modal(NamedTuple):
    """G(z) = z^−delay (D + Σ c_i b_i / (z − p_i) + the conjugate of that sum).

    `poles` holds one of each complex pair. `b` is (poles, inputs) and `c` is (outputs, poles).
    """

    poles: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray
    delay: int

    @property
    def order(self) -> int:
        """The number of states, without the delay's."""
        return count_states(self.poles)

    @property
    def has_feedthrough(self) -> bool:
        """Whether an output follows the input of its own row."""
        return bool(self.d.any() and not self.delay)

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pole's natural frequency in radians a sample, and its damping ratio."""
        return modes_of(self.poles)

    def residues(self) -> np.ndarray:
        """c_i b_i, laid out (poles, outputs, inputs)."""
        return np.einsum("on,ni->noi", self.c, self.b)

    def shares(self) -> np.ndarray:
        """For each pole, its largest share of any path's response at its own frequency."""
        z = np.exp(1j * np.angle(self.poles))
        own = np.abs(self.residues() / (z - self.poles)[:, None, None])
        return (own / (np.abs(self.response(z)) + np.finfo(float).tiny)).max(axis=(1, 2))

    def response(self, z: np.ndarray) -> np.ndarray:
        """G at each point, laid out (points, outputs, inputs)."""
        residues = self.residues()
        total = self.d + np.tensordot(1 / (z[:, None] - self.poles), residues, 1)
        total += np.tensordot(1 / (z[:, None] - self.poles.conj()), residues.conj(), 1)
        return total * z[:, None, None] ** -self.delay

    def simulate(self, u: np.ndarray) -> np.ndarray:
        """The outputs (samples, outputs) from rest."""
        u = np.pad(u, ((self.delay, 0), (0, 0)))[: len(u)]
        y = u @ self.d.T
        for pole, b, c in zip(self.poles, self.b, self.c.T, strict=True):
            # A mode and its conjugate add up to twice the real part of c · state.
            state = scipy.signal.lfilter([0, 2], [1, -pole], u @ b)
            y += state.view(float).reshape(-1, 2) @ np.array([c.real, -c.imag])
        return y

    def scaled(self, inputs: np.ndarray, outputs: np.ndarray) -> "Modal":
        """The model of signals that are this many times as large."""
        rows = outputs[:, None]
        return self._replace(b=self.b / inputs, c=rows * self.c, d=rows * self.d / inputs)

    def slowed(self, factor: int) -> "Modal":
        """The exact model for an input that is held, and an output that is read, every `factor`."""
        # The delay is rounded up to whole slow samples, so the model acts `early` within one.
        delay = math.ceil(self.delay / factor)
        early = delay * factor - self.delay
        powers = self.poles ** np.arange(factor)[:, None]
        d = self.d + 2 * ((self.c * powers[:early].sum(axis=0)) @ self.b).real
        b = self.b * (self.poles**early * powers.sum(axis=0))[:, None]
        return Modal(self.poles**factor, b, self.c, d, delay)

    def undelayed(self) -> System:
        """Real matrices of all but the delay, with a block for each pole."""
        sizes = np.linalg.norm(self.b, axis=1) / np.linalg.norm(self.c, axis=0)
        # Each mode is scaled so that its B and C are of one size.
        balance = np.sqrt(sizes / 2)
        into_modes = self.b / balance[:, None]
        out_of_modes = 2 * (self.c * balance).T
        blocks, rows, columns = [], [], []
        for pole, b, c in zip(self.poles, into_modes, out_of_modes, strict=True):
            if pole.imag:
                blocks.append([[pole.real, -pole.imag], [pole.imag, pole.real]])
                rows += [b.real, b.imag]
                columns += [c.real, -c.imag]
            else:
                blocks.append([[pole.real]])
                rows.append(b.real)
                columns.append(c.real)
        if not blocks:
            return System(np.zeros((0, 0)), self.b.real, self.c.real, self.d)
        return System(scipy.linalg.block_diag(*blocks), np.array(rows), np.array(columns).T, self.d)

    def system(self) -> System:
        """A, B, C and D, with the delay as a chain of states."""
        system = self.undelayed()
        for _ in range(self.delay):
            system = one_later(system)
        return system


def rates_of(poles: np.ndarray) -> np.ndarray:
    """The continuous poles in radians a sample. A pole at zero gets a very fast one."""
    return np.log(np.where(poles == 0, np.finfo(float).tiny, poles))


def modes_of(poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The natural frequencies in radians a sample, and the damping ratios."""
    rates = rates_of(poles)
    return np.abs(rates), -rates.real / np.abs(rates)


def count_states(poles: np.ndarray) -> int:
    """The states of poles among which each complex one stands for a pair."""
    return len(poles) + int(np.count_nonzero(poles.imag))


def one_later(system: System) -> System:
    """The same system behind one sample of delay, which has no D."""
    a, b, c, d = system
    states, inputs = b.shape
    return System(
        np.vstack([np.hstack([a, b]), np.zeros((inputs, states + inputs))]),
        np.eye(states + inputs, inputs, -states),
        np.hstack([c, d]),
        np.zeros_like(d),
    )
