"""The modes of a finite-element model, from matrices as programs export them."""

import numpy as np
import scipy.linalg

from jbeam.errors import InputError, warn
from jbeam.models.caching import cached

_ROUNDING = 10 * np.finfo(float).eps
# This is the relative error of numbers that a file keeps to six digits.
_PRINTED = 1e-5
# A modal flexibility below this share of the largest shows a negative mass, and not rounding.
_NEGATIVE_MASS = -1e-10
# Numbers with fewer or with more digits than these were not rounded in print.
_FEWEST_DIGITS = 4
_MOST_DIGITS = 14
# Even the fewest digits cannot spoil a scaled stiffness above this.
_SOFT = 1e-2
# A free body has at most this many rigid-body modes.
_RIGID_MODES = 6
# The first flexible mode is at least this many times as stiff as the last rigid-body mode.
_GAP = 100
# A mode is doubtful once rounding may change this share of its stiffness, which is a tenth of its
# frequency.
_DOUBTFUL = 0.2
# This stands in for the diagonal entry of a freedom that is coupled to another.
_COUPLED = -1


def symmetric(matrix: np.ndarray, name: str, may_be_triangle: bool) -> np.ndarray:
    """The matrix without the asymmetry of rounding, or made whole from one triangle."""
    off_diagonal = matrix - np.diag(np.diag(matrix))
    if may_be_triangle and not (off_diagonal * off_diagonal.T).any():
        return matrix + off_diagonal.T
    scale = np.sqrt(np.abs(np.diag(matrix)))
    uneven = np.abs(matrix - matrix.T) > _PRINTED * np.outer(scale, scale)
    if uneven.any():
        row, column = np.argwhere(uneven)[0] + 1
        raise InputError(
            f"{name} is not symmetric at row {row}, column {column}. "
            "Export the whole matrix, not one triangle."
        )
    return (matrix + matrix.T) / 2


def supports(mass: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
    """The freedoms that were fixed by clearing their rows, and perhaps by a 1 on the diagonal."""
    own_mass = _uncoupled_diagonal(mass)
    own_stiffness = _uncoupled_diagonal(stiffness)
    is_cleared = (own_stiffness == 0) & (own_mass == 0)
    # Where no freedom is coupled to another, as in modal coordinates, a 1 is a true value.
    has_coupling = (own_stiffness == _COUPLED).any()
    is_marked = (own_stiffness == 1) & np.isin(own_mass, (0, 1)) & has_coupling
    return is_cleared | is_marked


def _uncoupled_diagonal(matrix: np.ndarray) -> np.ndarray:
    """The diagonal, with `_COUPLED` for each row that has any other entry."""
    diagonal = np.diag(matrix)
    is_alone = np.count_nonzero(matrix, axis=1) == (diagonal != 0)
    return np.where(is_alone, diagonal, _COUPLED)


@cached
def normal_modes(
    mass: np.ndarray, stiffness: np.ndarray, mass_name: str, stiffness_name: str
) -> tuple[np.ndarray, np.ndarray]:
    """The natural frequencies in rad/s, rising, and the mass-normalised shapes.

    It solves for 1/ω², which finds the lowest modes best and allows freedoms without mass.
    """
    free = ~supports(mass, stiffness)
    mass, stiffness = (matrix[np.ix_(free, free)] for matrix in (mass, stiffness))
    if not stiffness.any():
        raise InputError(f"{stiffness_name} is zero. Check that it is the right array.")
    if not (held := stiffness.any(axis=1)).all():
        raise InputError(
            f"{stiffness_name} is zero in row {np.flatnonzero(free)[held.argmin()] + 1}, where "
            f"{mass_name} is not. If that is a support, clear its row and column in both. If it "
            "is a free mass, it has a rigid-body mode: hang it on a soft spring."
        )

    # With a unit diagonal, the stiffness does not depend on the units of the freedoms.
    scale = np.sqrt(np.abs(np.diag(stiffness)))
    scale = np.where(scale > 0, scale, 1)
    springs, basis = scipy.linalg.eigh(stiffness / np.outer(scale, scale), driver="evd")
    basis = basis / scale[:, None]
    _check_held(springs, basis, mass, stiffness, stiffness_name)

    # In this basis the stiffness is the identity, so the eigenvalues of the mass are 1/ω².
    basis = basis / np.sqrt(springs)
    flexibility, vectors = scipy.linalg.eigh(basis.T @ mass @ basis, driver="evd")
    if (np.diag(mass) < 0).any() or flexibility[0] <= _NEGATIVE_MASS * flexibility[-1]:
        raise InputError(f"{mass_name} is zero or has a negative mass. Check its values and signs.")
    moving = np.flatnonzero(flexibility > _ROUNDING * flexibility[-1])[::-1]
    omega = flexibility[moving] ** -0.5
    shapes = np.zeros((len(free), len(moving)))
    shapes[free] = basis @ vectors[:, moving] * omega
    # What is only rounding becomes zero, so that parts which do not touch do not move each other.
    strain = np.abs(shapes[free]) * scale[:, None]
    shapes[free] *= strain > _ROUNDING * strain.max(axis=0)
    return omega, shapes


def modal_damping(shapes: np.ndarray, damping: np.ndarray, added: np.ndarray) -> np.ndarray:
    """The damping matrix in modal coordinates, or its diagonal if it couples no modes.

    `added` is each mode's further damping, which goes on the diagonal.
    """
    modal = shapes.T @ damping @ shapes + np.diag(added)
    own = np.diag(modal)
    is_diagonal = np.abs(modal - np.diag(own)) <= _PRINTED * np.sqrt(np.abs(np.outer(own, own)))
    return own.copy() if is_diagonal.all() else modal


def _check_held(
    springs: np.ndarray, basis: np.ndarray, mass: np.ndarray, stiffness: np.ndarray, name: str
) -> None:
    """Refuse a stiffness that some motion does not strain, as far as its digits can tell.

    Args:
        springs: The rising eigenvalues of the stiffness, once that is scaled to a unit diagonal.
        basis: The motion that belongs to each, as a column.
        mass: If its values are rounded, those of the stiffness probably are too.
        stiffness: As it was saved.
        name: What messages call the stiffness.
    """
    blur = _blur(stiffness, basis[:, 0]) if abs(springs[0]) < _SOFT else 0.0
    if springs[0] < -max(_PRINTED * springs[-1], 2 * blur):
        raise InputError(
            f"{name} is not positive definite, so the structure is unstable. Check its signs."
        )
    # A fine mesh of round numbers also has soft modes, but they lead up to the others with no gap.
    lowest = np.maximum.accumulate(np.abs(springs[: _RIGID_MODES + 1]))
    is_apart = springs[0] <= blur and (lowest[1:] > _GAP * lowest[:-1]).any()
    if springs[0] <= _ROUNDING * springs[-1] or is_apart:
        raise InputError(
            f"{name} is singular, to the digits that it was saved with: the structure has a "
            "rigid-body mode, and would drift. Apply the supports before the export, or hang it "
            "on soft springs. If it has supports, export it with more digits."
        )
    if blur > _DOUBTFUL * springs[0] and _digits(np.unique(np.abs(mass[mass != 0]))) is not None:
        warn(
            f"{name} has too few digits to fix its lowest mode, which may even be a rigid-body "
            "mode. Unless its values are exact, export it with 12 digits or more."
        )


def _blur(matrix: np.ndarray, motion: np.ndarray) -> float:
    """How far the rounding of a matrix's entries may have moved motionᵀ · matrix · motion."""
    rows, columns = np.nonzero(matrix)
    entries = matrix[rows, columns]
    # Equal entries were rounded alike, and the others independently.
    sizes, group = np.unique(np.abs(entries), return_inverse=True)
    weights = np.bincount(group, np.sign(entries) * motion[rows] * motion[columns])
    errors = np.abs(weights) * _half_steps(sizes)
    # An error that is even within ±1 has 2.5 as about four standard deviations.
    return min(errors.sum(), 2.5 * np.linalg.norm(errors))


def _half_steps(sizes: np.ndarray) -> np.ndarray:
    """Half of each value's last digit. It is zero for a value so round that it seems exact."""
    digits = _digits(sizes)
    if digits is None:
        is_single = sizes.max() < np.finfo(np.float32).max and (np.float32(sizes) == sizes).all()
        return np.spacing(np.float32(sizes)) / 2 if is_single else 0 * sizes
    decades = np.floor(np.log10(sizes))
    last = decades - digits + 1  # This is the decade of each value's last digit.
    # A file keeps either a number of digits or a number of decimals.
    kept = np.maximum(decades - digits.max() + 1, last.min())
    return np.where((last <= kept + 1) & (digits.max() >= _FEWEST_DIGITS), 10**kept / 2, 0)


def _digits(sizes: np.ndarray) -> np.ndarray | None:
    """The significant digits of each positive value, or None if any has all that a float holds."""
    leading = sizes / 10 ** np.floor(np.log10(sizes))
    digits = np.zeros(len(sizes), int)
    for count in range(_MOST_DIGITS, 0, -1):
        fits = np.isclose(np.round(leading, count - 1), leading, rtol=1e-15, atol=0)
        digits[fits] = count
        if not digits.all():
            return None
    return digits
