"""Finding where in the scan a survey was made: near a hint, or anywhere."""

import logging
from dataclasses import replace

import numpy as np

from gmmloc_ros.arrays import Array
from gmmloc_ros.config import Settings
from gmmloc_ros.estimation.uncertainty import position_sigma
from gmmloc_ros.geometry.poses import exp_rotations, levelling, make_pose
from gmmloc_ros.mapping.registration.fit import LandmarkSample
from gmmloc_ros.mapping.registration.rotations import level_rotations
from gmmloc_ros.mapping.registration.search import CELL, rough_placements
from gmmloc_ros.mapping.scan.surface import Surface
from gmmloc_ros.maps.mixture import Mixture
from gmmloc_ros.messages import Placement, Survey
from gmmloc_ros.progress import silent
from gmmloc_ros.seeder.fitting import Fitter, Guesses

_log = logging.getLogger(__name__)
_NEAR_M = 1.0  # a wider hint is searched as the whole scan is
_NEAR_GUESSES = 40
_FAR_GUESSES = 80
_FINALISTS = 8
_KRONECKER_STEPS = np.sqrt([2, 3, 5, 7, 11, 13, 17])  # their multiples fill a cube evenly
_QUICK_SAMPLE = 80  # landmarks, for the first round
_SLACK = 1.5  # rivals are looked for this many times as far as the hint allows
_CELL_M = 0.2
# Shares of the survey's depth:
_REACH = 0.08  # from which an alignment pulls a guess in
_PUSH = 0.07  # by which the best guess is displaced, to see whether it returns
_DISTINCT = 0.04  # by which two guesses must differ
_UNEXPLAINED = 0.6  # of what a distant rival leaves off the scan, the best may leave this much
_VETO_SIGMAS = 1.5  # the lead with which a place elsewhere overrules the hint
_LEAST_POINTS, _MOST_POINTS = 10, 2000


class Placer:
    def __init__(self, mixture: Mixture, up: Array, settings: Settings) -> None:
        self._surface = Surface(mixture)
        self._up = up
        self._settings = settings

    def warm_up(self) -> None:
        """Load the compiled code."""
        self._surface.nearest(np.zeros((1, 3)))

    def place(self, survey: Survey) -> Placement:
        """Not found unless one place fits well, in all directions, and clearly best."""
        is_near = 0 < survey.hint_radius_m <= _NEAR_M
        if not (_is_usable(survey) and (is_near or survey.up.any())):
            return Placement.not_found(survey)
        fitter = Fitter(survey, self._surface, self._up, self._settings.seeder)
        guesses = self._around_hint(survey) if is_near else self._anywhere(survey, fitter)
        if not len(guesses.scales):
            return Placement.not_found(survey)
        guesses, votes = _refined(guesses, fitter)
        best = guesses.take(np.arange(1))
        covariance = fitter.covariance(best)
        objection = self._objection(survey, fitter, guesses, votes, covariance)
        if objection is None and self._fits_better_elsewhere(survey, fitter, votes[0]):
            objection = "it fits better elsewhere than near the hint"
        _log.debug("%d of %d landmarks fit: %s", sum(votes[0] > 0), len(survey.ids), objection)
        if objection is not None:
            return Placement.not_found(survey)
        return self._placement(survey, best, covariance, votes[0] > 0)

    def _around_hint(self, survey: Survey) -> Guesses:
        """Spread evenly over what the hint allows. With gravity, only the heading is in doubt."""
        spread = 2 * ((0.5 + np.arange(_NEAR_GUESSES)[:, None] * _KRONECKER_STEPS) % 1) - 1
        turns = spread[:, 3:6] if not survey.up.any() else spread[:, 3:4] * self._up
        return Guesses(
            exp_rotations(turns * survey.hint_turn_rad) @ survey.hint[:3, :3],
            survey.hint[:3, 3] + spread[:, :3] * survey.hint_radius_m,
            np.exp(spread[:, 6] * survey.scale_sigma),
        )

    def _anywhere(self, survey: Survey, fitter: Fitter) -> Guesses:
        """The best shifts for each heading."""
        centre = survey.points.mean(axis=0)
        sample = LandmarkSample(
            survey.points, survey.viewpoints, centre, _CELL_M / CELL, fitter.depth_m
        )
        attitudes = levelling(self._up).T @ level_rotations() @ levelling(survey.up)
        poses = rough_placements(
            sample, self._surface.mixture, attitudes, has_scale=True, progress=silent
        )
        guesses = Guesses(poses[:, :3, :3], poses[:, :3, 3], np.ones(len(poses)))
        guesses = guesses.take(np.flatnonzero(_is_allowed(survey, guesses)))
        return guesses.take(_distinct(guesses, fitter.depth_m, 2 * _CELL_M, _FAR_GUESSES))

    def _objection(
        self, survey: Survey, fitter: Fitter, guesses: Guesses, votes: Array, covariance: Array
    ) -> str | None:
        """What speaks against the first guess, if anything does."""
        config = self._settings
        weights = fitter.weights
        shares = votes @ weights / weights.sum()
        if shares[0] < config.scan.min_on_surface:
            return f"only {shares[0]:.0%} lie on the scan"
        if not _is_allowed(survey, guesses)[0]:
            return "it fits best away from the hint"
        if position_sigma(covariance[:6, :6]) > config.tracker.max_sigma_m / 2:
            return "the scan does not hold it in all directions"
        sigmas = _lead_sigmas(votes[0], votes[1:], weights)
        if (sigmas < config.seeder.min_lead).any():
            return f"it leads another place by only {sigmas.min():.1f} sigmas"
        is_distant = _apart_m(guesses, 0, fitter.depth_m)[1:] > _NEAR_M
        if (1 - shares[0] > _UNEXPLAINED * (1 - shares[1:][is_distant])).any():
            return "it explains too little of what a distant place leaves unexplained"
        return None

    def _fits_better_elsewhere(self, survey: Survey, fitter: Fitter, votes: Array) -> bool:
        """A hint may choose between places that fit alike, but a mistaken one must not win."""
        if survey.hint_radius_m <= 0 or not survey.up.any():
            return False
        guesses = self._anywhere(replace(survey, hint_radius_m=0.0), fitter)
        _, votes_elsewhere = _refined(guesses, fitter)
        return bool(_lead_sigmas(votes_elsewhere, votes, fitter.weights).max() > _VETO_SIGMAS)

    def _placement(
        self, survey: Survey, best: Guesses, covariance: Array, on_scan: Array
    ) -> Placement:
        mixture = self._surface.mixture
        attitude = best.attitudes[0]
        points = best.positions + best.arms(survey.points[on_scan])[0]
        nearest = self._surface.nearest(points)
        to_body = np.kron(np.eye(2), attitude.T)
        normals = mixture.normals[nearest.components]
        sights = (survey.points - survey.viewpoints)[on_scan] @ attitude.T
        thickness_m = mixture.sigmas_m[nearest.components, 0]
        return replace(
            Placement.not_found(survey),
            map_from_body=make_pose(attitude, best.positions[0]),
            covariance=to_body @ covariance[:6, :6] @ to_body.T,
            scale=float(best.scales[0]),
            ids=survey.ids[on_scan],
            points=points - nearest.heights[:, None] * normals,
            normals=-normals * np.sign((normals * sights).sum(axis=1, keepdims=True)),
            sigmas_m=np.hypot(thickness_m, self._settings.seeder.floor_m),
        )


def _lead_sigmas(votes: Array, others: Array, weights: Array) -> Array:
    """The sign test: by how many sigmas (H,) more landmarks vote for one guess than for another."""
    leads = (votes - others) * weights
    return leads.sum(axis=1) / np.sqrt((leads**2).sum(axis=1) + 1e-9)


def _is_usable(survey: Survey) -> bool:
    return _LEAST_POINTS <= len(survey.ids) <= _MOST_POINTS and 0 < survey.scale_sigma <= 1


def _refined(guesses: Guesses, fitter: Fitter) -> tuple[Guesses, Array]:
    """The distinct places that guesses lead to, best first, and the landmarks' votes for each.

    The best is also pushed along each axis. In a corridor, or before one wall, it stays pushed.
    """
    reach_m = _REACH * fitter.depth_m
    push_m = _PUSH * fitter.depth_m
    finalists, _ = _ranked(fitter.aligned(guesses, reach_m, _QUICK_SAMPLE), fitter, _QUICK_SAMPLE)
    finalists, _ = _ranked(fitter.aligned(finalists, reach_m / 3), fitter, None)
    pushed = finalists.take(np.zeros(6, int))
    pushed = pushed._replace(positions=pushed.positions + push_m * np.r_[np.eye(3), -np.eye(3)])
    return _ranked(finalists.joined(fitter.aligned(pushed, reach_m / 2)), fitter, None)


def _ranked(guesses: Guesses, fitter: Fitter, count: int | None) -> tuple[Guesses, Array]:
    votes = fitter.on_scan(guesses, count)
    order = np.argsort(-votes @ fitter.weights[:count], kind="stable")
    depth_m = fitter.depth_m
    rows = order[_distinct(guesses.take(order), depth_m, _DISTINCT * depth_m, _FINALISTS)]
    return guesses.take(rows), votes[rows]


def _distinct(guesses: Guesses, depth_m: float, apart_m: float, most: int) -> Array:
    """The first rows that lie apart from all earlier ones."""
    waiting = np.ones(len(guesses.scales), bool)
    kept = np.empty(0, int)
    while waiting.any() and len(kept) < most:
        kept = np.append(kept, waiting.argmax())
        waiting &= _apart_m(guesses, kept[-1], depth_m) > apart_m
    return kept


def _apart_m(guesses: Guesses, row: int, depth_m: float) -> Array:
    """How far (H,) each guess is from one of them. A turn counts by what it moves at that depth."""
    shifts_m = np.linalg.norm(guesses.positions - guesses.positions[row], axis=1)
    return np.hypot(shifts_m, depth_m * _turns_rad(guesses, guesses.attitudes[row]))


def _turns_rad(guesses: Guesses, attitude: Array) -> Array:
    return np.arccos(((np.einsum("hij,ij->h", guesses.attitudes, attitude) - 1) / 2).clip(-1, 1))


def _is_allowed(survey: Survey, guesses: Guesses) -> Array:
    """Which guesses agree with the hint, if there is one."""
    shifts_m = np.linalg.norm(guesses.positions - survey.hint[:3, 3], axis=1)
    turned = _turns_rad(guesses, survey.hint[:3, :3]) > _SLACK * survey.hint_turn_rad
    is_near = shifts_m <= _SLACK * survey.hint_radius_m
    return (survey.hint_radius_m <= 0) | (is_near & ~turned)
