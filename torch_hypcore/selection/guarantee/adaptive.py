"""The adaptive method: drop each row that the near rule or the witness rule proves redundant.

docs/proofs.md has the rules and their proofs. Work goes in rounds. A round looks for witnesses
for a block of the rows farthest from the kept set, offers what it found to all other rows, and
keeps some of the rows that found none. Once no more rows may be kept, it raises ε instead. With the
CUDA kernels, rounds are fewer and larger.
"""

from __future__ import annotations

import math
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import ops
from ..._util.devices import chunks, most_elements, send
from ..._util.progress import reach
from ...geometry.points import Points
from ...ops.backend import choose_kernel
from ...ops.copies import is_repeat
from ...ops.witnesses import LARGEST_GROUP, PARTS, count_near, most_places
from ...rows.point_set import PointSet
from .regions import shared_rows, shortcut
from .rules import Allowance, Kept, reach_of

# A round adds at most this share to the kept set, since rows of one round cannot vouch for each
# other. It bounds the loss against keeping one row at a time.
_GROWTH = 1 / 8
# The share once the kept set has doubled with no witness found, though any g could be tried.
_BARREN_GROWTH = 1 / 2
_OFFERS = 4  # witness sets offered to all rows in one round, at most
_WORTHWHILE = 1 / 32  # an offer that settles a smaller share of the rows is the round's last
_PROBE_ROWS = 32  # the sample that shows whether a search of many rows is worth its cost
_SAMPLE_ROWS = 512  # the same for an offer
_FEW_PAIRS = 2**13  # of an open and a kept row; searching them all costs less than being choosy
_FAILED_SEARCH = 1 / 4  # of the steps of one that succeeds, since it ends early
_EPS_TOLERANCE = 1 / 512  # relative, when ε is raised
_LEAST_EPS = 1e-6  # no smaller one is looked for
_BLOCK_WHEN_RAISING = 128
_FEW_STUCK, _RETRIES = 8, 12

# For the CUDA kernels:
_BLOCK_PER_KEPT = 3
_LONG_SWEEP = 1e10  # terms of distances, from which a sample is worth its wait
_HEATS = (2048, 256, 32, 16)  # ever fewer of the hardest rows, which get ever more searches
_HEAT_SEARCHES, _MOST_RUNGS = 2**15, 512  # in all, and for one row
_LONG_FALL = 0.85  # of the largest ε that those rows need
_SWEEP_SEARCHES = 2**17  # so that few open rows get several each


def settle(
    rows: PointSet, kept: Kept, eps: float, capacity: float, already: Tensor, allowance: Allowance
) -> tuple[Tensor, float]:
    """Adds at most `capacity` of `rows` to `kept`, so that the bound holds for all of `rows`.

    Returns their indices, and the ε proved. That is `eps` unless capacity ran out. If `kept` has
    L = 0, only copies are dropped, and ε is 0 or else inf. The rows at `already` are in `kept`.
    """
    device = rows.device
    if kept.in_teams and has_cuda_kernels(rows):  # which look for one team only
        rows, already = rows.map(Tensor.cpu), already.cpu()
        kept.points, kept.given = kept.points.to("cpu"), kept.given.cpu()
    settlement = (_Sweeps if has_cuda_kernels(rows) else _Settlement)(rows, kept, eps, capacity)
    settlement.run(already, Allowance() if has_cuda_kernels(rows) else allowance)
    return send(torch.cat(settlement.added), device), settlement.eps


def has_cuda_kernels(rows: PointSet) -> bool:
    return rows.w.is_cuda and choose_kernel(rows.backend, rows.device) == "cuda"


class _Settlement:
    def __init__(self, rows: PointSet, kept: Kept, eps: float, capacity: float) -> None:
        self.rows, self.kept, self.eps, self.capacity = rows, kept, eps, capacity
        self.backend = rows.backend
        # The rows that are neither kept nor dropped.
        self.index = torch.arange(len(rows), device=rows.depth.device)
        self.open = rows.points
        self.added = [self.index[:0]]
        self.kept_at_last_success = len(kept)
        self.failure_rate = 0.5  # the share of the last block that found no witnesses
        self.swept = 0.0  # the share of the open rows that the last search of them all dropped
        largest_w = float(torch.maximum(rows.w.max(), kept.points.w.max()))
        self.noise_floor = 2 * kept.rounding.slack * largest_w  # above any s that is only rounding
        if kept.lower_bound > 0 and eps > 0 and len(rows) > 4 * _SAMPLE_ROWS:
            self._offer_anchors()
        self.min_dist = self._min_dist_to(kept.points)  # upper bounds on s to the kept set
        # With outliers: how many kept rows are near each. Once no more may be kept, the
        # min-distance is that to the (z + 1)-th nearest instead.
        self.near_counts: Tensor | None = None

    def run(self, already: Tensor, allowance: Allowance) -> None:
        self.allowance = allowance
        if self.kept.z:  # otherwise a kept row is near itself, and goes by that rule
            self._close(torch.isin(self.index, already))
        if self.noise_floor >= self.kept.near_s(self.eps):
            self._drop_copies()
        if self.kept.lower_bound == 0:
            self._keep_without_proof()
            return
        if self.kept.z:
            self.near_counts = torch.zeros_like(self.index)
            self._count_near(self.kept.points, self.min_dist)
        if self.eps:
            self._drop_redundant()
        review_at = shared_rows(self.kept)
        while len(self.index) and self.capacity > 0:
            if allowance.is_trial and allowance.has_refused:
                self.added.append(self.index)
                return
            if len(self.kept) >= review_at and self.capacity >= len(self.index):
                review_at = 2 * len(self.kept)
                terms = self.kept, self.eps, self.swept, allowance, self.backend
                if (rest := shortcut(self.open, self.min_dist, *terms)) is not None:
                    self.added.append(self.index[rest])
                    return
            self._keeping_round()
            reach(1 - len(self.index) / len(self.rows))
        if self.kept.z:
            kept, self.near_counts = self.kept, None
            self.min_dist = reach_of(self.open, kept.witnesses(self.eps), kept.z + 1)
        while len(self.index):
            self._raising_round()
            reach(1 - len(self.index) / len(self.rows))

    def _offer_anchors(self) -> None:
        """k + z + 1 spread rows may settle most others before any min-distance is computed."""
        kept, offer = self.kept, self.kept.witnesses(self.eps)
        if len(kept) > (size := kept.needed(1)):
            spread = ops.farthest_first(kept.points, kept.points.w, None, size, self.backend)
            offer = offer.take(spread.indices)
        if self._pays(offer, 1, self.open):
            self.index = (~ops.verify_witnesses(self.open, offer, 1, self.backend)).nonzero()[:, 0]
            self.open = self.open.take(self.index)

    def _keeping_round(self) -> None:
        quota, size = self._plan_round()
        block, radii, _ = self._farthest(size)
        groups, members = self._search_hopeful(self.open.take(block), self.failure_rate < 1)

        # A row near an earlier one of the block waits, as keeping that one may settle it.
        near = self.kept.near_s(self.eps)
        found, is_far = torch.stack([groups, radii > near]).tolist()
        waiting_helps = self.noise_floor < near and not self.kept.z
        keep = [
            i for i, g in enumerate(found) if not g and (is_far[i] or not (i and waiting_helps))
        ][:quota]
        self.failure_rate = found.count(0) / size
        if self.failure_rate < 1:
            self.kept_at_last_success = len(self.kept)

        settled = self._share_witnesses(block, groups, found, members, self.failure_rate < 0.25)
        if keep:
            places = block[keep]
            settled[places] = True
            fresh = self._keep(self.index[places])
            if len(keep) < found.count(0) or size < len(self.index):  # else no row is left
                self._meet(fresh)
                settled |= self._is_near()
        self._close(settled)

    def _plan_round(self) -> tuple[int, int]:
        """How many rows to keep at most, and how many to search so that about as many fail."""
        kept, left = len(self.kept), len(self.index)
        barren = kept >= 2 * max(self.kept_at_last_success, self.kept.needed(LARGEST_GROUP))
        quota = int(min(self.capacity, max(1, (_BARREN_GROWTH if barren else _GROWTH) * kept)))
        if self.failure_rate == 1:
            return quota, min(left, quota)
        if left * kept <= _FEW_PAIRS:
            return quota, left
        return quota, min(left, int(quota / max(self.failure_rate, 1 / 32)) + 16)

    def _raising_round(self) -> None:
        size = min(len(self.index), _BLOCK_WHEN_RAISING)
        block = self._farthest(size).indices
        if len(self.index) > 4 * size:  # the rows that need the largest ε may not be far ones
            spaced = torch.arange(size // 2, device=block.device) * (len(self.index) // (size // 2))
            block = torch.cat([block[: size // 2], spaced]).unique()
        before = self.eps
        groups, members = self._search_hard(self.open.take(block), self.eps)
        if not groups.all():
            self._raise_eps(block[groups == 0])
            groups, members = self._search_hard(self.open.take(block), self.eps)
        settled = self._share_witnesses(block, groups, groups.tolist(), members, self.eps == before)
        settled[block] = True
        self._close(settled | self._is_near())

    def _raise_eps(self, stuck: Tensor) -> None:
        """Bisects for an ε that settles `stuck`. A proof for a smaller ε holds for it too."""
        rounding, lower_bound = self.kept.rounding, self.kept.lower_bound
        points, min_dist = self.open.take(stuck), self.min_dist[stuck]
        enough = rounding.eps_for_near(float(min_dist.max()), lower_bound)
        low, high = self.eps, max(self.eps, enough)
        while high > low * (1 + _EPS_TOLERANCE) and high > _LEAST_EPS:
            trial = math.sqrt(low * high) if low > 0 else high / 4
            failed = (self._search_hard(points, trial)[0] == 0) & (
                min_dist > self.kept.near_s(trial)
            )
            left = failed.nonzero()[:, 0]
            if 0 < len(left) <= _FEW_STUCK:
                left = left[~self._retry(points.take(left), trial)]
            if len(left):
                low, points, min_dist = trial, points.take(left), min_dist[left]
            else:
                high = trial
        self.eps = high

    def _search_hard(self, points: Points, eps: float) -> tuple[Tensor, Tensor]:
        """Among ever more of the kept rows. That is quicker, and gives the search more tries."""
        kept = self.kept
        groups = torch.zeros_like(points.w, dtype=torch.int64)
        members = groups.new_full((len(groups), min(len(kept), kept.needed(LARGEST_GROUP))), -1)
        left, size = torch.arange(len(groups), device=groups.device), kept.needed(1)
        while len(left):
            size = max(2 * size, len(kept) // 8)
            found, own = self._search(points.take(left), eps, among=kept.points.cut(0, size))
            groups[left], members[left, : own.shape[1]] = found, own
            left = left[found == 0] if size < len(kept) else left[:0]
        return groups, members

    def _retry(self, points: Points, eps: float) -> Tensor:
        """Marks rows with witnesses among random parts of the kept rows.

        The search is greedy, and one poor choice can strike all the good ones.
        """
        kept = self.kept
        found = torch.zeros_like(points.w, dtype=torch.bool)
        generator = torch.Generator().manual_seed(0)
        for attempt in range(_RETRIES):
            order = torch.randperm(len(kept), generator=generator, device="cpu").to(found.device)
            part = kept.points.take(order[: -(-(2 + attempt % 3) * len(kept) // 5)])
            if (found := found | (self._search(points, eps, 2, part)[0] > 0)).all():
                break
        return found

    def _search_hopeful(self, points: Points, hopeful: bool) -> tuple[Tensor, Tensor]:
        """Searches many rows only up to the g that served a sample of them.

        If none did, they are searched with g = 1 if `hopeful`, and not at all otherwise.
        """
        if len(points) <= 2 * _PROBE_ROWS or len(points) * len(self.kept) <= _FEW_PAIRS:
            return self._search(points, self.eps)
        groups, members = self._probe(points)
        largest = max(int(groups.max()), hopeful)
        if largest == 0:
            return groups.new_zeros(len(points)), members
        return self._search(points, self.eps, largest)

    def _probe(self, points: Points) -> tuple[Tensor, Tensor]:
        return self._search(points.spaced(_PROBE_ROWS), self.eps)

    def _pays(self, offer: ops.Witnesses, g: int, points: Points) -> bool:
        """Whether a sample says that `offer` would settle enough of `points`."""
        if len(points) <= 4 * _SAMPLE_ROWS:
            return True
        vouched = ops.verify_witnesses(points.spaced(_SAMPLE_ROWS), offer, g, self.backend)
        return int(vouched.count_nonzero()) >= _WORTHWHILE * len(vouched)

    def _search(
        self,
        points: Points,
        eps: float,
        largest_group: int = LARGEST_GROUP,
        among: Points | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Each row's g, or 0, and as many of its witnesses as one team has.

        Rows that the allowance does not cover get 0.
        """
        kept, pool, allowance = self.kept, self.kept.witnesses(eps), self.allowance
        pool = pool if among is None else pool._replace(points=among)
        if allowance.steps == math.inf:
            return self._find(points, pool, largest_group)
        each, dim, some = kept.search_steps(len(pool.points)), points.z.shape[1], points
        if not allowance.covers(each * (len(points) + dim)):
            some = points.cut(0, int(max(0, allowance.steps / each - dim)))
        groups, members = self._find(some, pool, largest_group)
        served = int(groups.sum())
        allowance.steps -= each * (served + dim * (served > 0) + _FAILED_SEARCH * len(some))
        allowance.has_served |= served > 0
        return pad(groups, (0, len(points) - len(some))), members

    def _find(self, points: Points, pool: ops.Witnesses, g: int) -> tuple[Tensor, Tensor]:
        kept = self.kept
        search = partial(ops.find_witnesses, kept=pool, k=kept.k, largest_group=g, extra=kept.z + 1)
        if not kept.in_teams or len(points) == 0:
            return search(points, backend=self.backend)
        # All the teams of a row take up to g·k times the room of one.
        groups, members = [], []
        width = most_places(kept.k, g, kept.z + 1, len(pool.points))
        for part in chunks(len(points), width, points.w.device):
            found, teams = search(points.cut(part.start, part.stop), backend=self.backend)
            groups.append(found)
            members.append(teams[:, : min(len(pool.points), kept.needed(g))].clone())
        return torch.cat(groups), torch.cat(members)

    def _share_witnesses(
        self, block: Tensor, groups: Tensor, found: list[int], members: Tensor, stalled: bool
    ) -> Tensor:
        """Marks the rows of the block that found witnesses, and other rows that have some too.

        If most of the block succeeded (`stalled`) and yet its witnesses serve few other rows,
        every row gets a search of its own.
        """
        settled = torch.zeros_like(self.min_dist, dtype=torch.bool)
        settled[block] = groups > 0
        if not any(found) or len(block) == len(self.index):
            return settled
        successes = [place for place, g in enumerate(found) if g]
        pool = self.kept.witnesses(self.eps)
        left, points = torch.arange(len(settled), device=block.device), self.open
        for place in successes[:: -(-len(successes) // _OFFERS)]:
            g = found[place]
            own = members[place, : self.kept.needed(g)]
            if self.kept.in_teams and own.min() < 0:  # several teams seldom all serve another row
                break
            offer = pool.take(own)
            if not self._pays(offer, g, points):
                break
            vouched = ops.verify_witnesses(points, offer, g, self.backend)
            settled[left] |= vouched
            still = (~vouched).nonzero()[:, 0]
            if len(still) == 0 or len(still) > len(left) * (1 - _WORTHWHILE):
                break
            left, points = left[still], points.take(still)
        if stalled and 2 * len(left) > len(settled):
            settled[left] |= self._search_each(points)
        return settled

    def _search_each(self, points: Points) -> Tensor:
        """Marks rows that have witnesses among as few of the first kept rows as serve a sample."""
        kept, found = self.kept, torch.zeros_like(points.w, dtype=torch.bool)
        size = shared_rows(kept)
        while True:
            pool = kept.points.cut(0, size)
            sample, _ = self._search(points.spaced(_PROBE_ROWS), self.eps, among=pool)
            is_last = size >= len(kept)
            if int(sample.count_nonzero()) >= (0.75 if is_last else 0.4) * len(sample):
                break
            if is_last:
                return found
            size *= 2
        largest = int(sample.max())
        for part in chunks(len(points), kept.needed(largest) - 1, found.device):
            own, _ = self._search(points.cut(part.start, part.stop), self.eps, largest, pool)
            found[part] = own > 0
        return found

    def _keep(self, index: Tensor) -> Points:
        fresh = self.rows.points.take(index)
        self.kept.points = self.kept.points.join(fresh)
        self.added.append(index)
        self.capacity -= len(index)
        return fresh

    def _keep_without_proof(self) -> None:
        """With L = 0 nothing can be proved, and only copies have been dropped."""
        size = int(min(self.capacity, len(self.index)))
        self.eps = 0.0 if size == len(self.index) else math.inf
        if size:
            self.added.append(self.index[self._farthest(size).indices])

    def _drop_copies(self) -> None:
        """For copies that the near rule cannot tell from distinct rows."""
        # Copies of each other matter only if they may be kept.
        suspects = (
            self.min_dist <= (math.inf if self.capacity > 0 else self.noise_floor)
        ).nonzero()[:, 0]
        given = torch.cat([self.kept.given, self.rows.given[self.index[suspects]]])
        repeat = is_repeat(given, copies=self.kept.z + 1)
        settled = torch.zeros_like(self.min_dist, dtype=torch.bool)
        settled[suspects] = repeat[len(self.kept) :]
        self._close(settled)

    def _farthest(self, size: int) -> ops.Traversal:
        return ops.farthest_first(self.open, self.min_dist, self.min_dist, size, self.backend)

    def _min_dist_to(self, anchors: Points) -> Tensor:
        return ops.nearest(self.open, anchors, self.kept.rounding.slack, self.backend)[0]

    def _meet(self, fresh: Points) -> None:
        to_fresh = self._min_dist_to(fresh)
        self.min_dist = torch.minimum(self.min_dist, to_fresh)
        self._count_near(fresh, to_fresh)

    def _count_near(self, anchors: Points, min_dist: Tensor) -> None:
        if self.near_counts is not None:
            near = self.kept.near_s(self.eps)
            fresh = self.kept.witnesses(self.eps)._replace(points=anchors)
            some = (min_dist <= near).nonzero()[:, 0]
            self.near_counts[some] += count_near(self.open.take(some), fresh, near)

    def _is_near(self) -> Tensor:
        if self.near_counts is not None:
            return self.near_counts > self.kept.z
        return self.min_dist <= self.kept.near_s(self.eps)

    def _drop_redundant(self) -> None:
        """As far as that is quick to tell."""
        self._close(self._is_near())

    def _close(self, settled: Tensor) -> None:
        left = (~settled).nonzero()[:, 0]
        if len(left) < len(self.index):
            self.near_counts = None if self.near_counts is None else self.near_counts[left]
            self.index, self.open, self.min_dist = (
                self.index[left],
                self.open.take(left),
                self.min_dist[left],
            )


class _Sweeps(_Settlement):
    """The rounds for the CUDA kernels, where many searches cost less than a look at a sample."""

    def _keeping_round(self) -> None:
        """Thins a block that is some times larger than the kept set, and then searches all rows."""
        kept, held = self.kept, len(self.kept)
        size = min(len(self.index), _BLOCK_PER_KEPT * held)
        block = self._farthest(size).indices
        together = kept.points.join(self.open.take(block))
        keep = block[kept.thin(together, [held + size], [held], self.eps, self.backend)[held:]]
        if len(keep) > self.capacity:  # proofs may rest on rows that there is no room for
            block = keep = keep[: int(self.capacity)]
        fresh = self._keep(self.index[keep])
        if len(block) == len(self.index):
            self.index, self.open = self.index[:0], self.open.cut(0, 0)
            return
        if len(keep):
            self._meet(fresh)
        self._close_by_search(self._is_near().index_fill_(0, block, True), len(keep))

    def _pays(self, offer: ops.Witnesses, g: int, points: Points) -> bool:
        return True

    def _drop_redundant(self) -> None:
        if len(self.kept) == self.kept.needed(1) and len(self.rows) > 4 * _SAMPLE_ROWS:
            super()._drop_redundant()  # all kept rows have been offered
        else:
            self._close_by_search(self._is_near(), 0)

    def _close_by_search(self, settled: Tensor, just_kept: int) -> None:
        is_long = len(settled) * self.kept.points.z.numel() > _LONG_SWEEP
        self._close(settled | self._search_each(self.open) if is_long else self._sweep(settled))
        self.swept = 1 - (len(self.index) + just_kept) / max(1, len(settled))

    def _drop_copies(self) -> None:
        """Not where ε must rise anyway, so that the near rule will drop them."""
        will_rise = self.capacity == 0 and self.noise_floor < self.kept.near_s(_LEAST_EPS)
        if not (will_rise and (self.min_dist > self.kept.near_s(_LEAST_EPS)).any()):
            super()._drop_copies()

    def _raising_round(self) -> None:
        """Raises ε to what the hardest rows of a block need, and then searches all rows."""
        kept, left, device = self.kept, len(self.index), self.index.device
        size, generator = min(left, _HEATS[0]), torch.Generator().manual_seed(left)
        block = self.min_dist.topk(size).indices
        if left > size:  # the rows that need the largest ε may not be far ones
            block[size // 2 :] = torch.arange(size // 2, device=device) * (left // (size // 2))
        # For each row of the block, the least ε that is proved. The host keeps this account.
        needs = kept.rounding.eps_for_near(self.min_dist[block].cpu(), kept.lower_bound)
        self.eps = max(self.eps, min(float(needs.max()), _LEAST_EPS))
        self.eps = max(self.eps, self._run_heats(block, needs, generator))
        proved = (needs <= self.eps).nonzero()[:, 0]
        if len(proved) == left:
            self.index, self.open = self.index[:0], self.open.cut(0, 0)
            return
        settled = self._is_near().index_fill_(0, block[send(proved, device)], True)
        tries = min(PARTS, _SWEEP_SEARCHES // left, most_elements(device) // self.open.z.numel())
        parts = self._parts(generator) if tries >= 4 else None
        self._close(self._sweep(settled, max(1, tries // 4 * 4), parts))

    def _run_heats(self, block: Tensor, needs: Tensor, generator: torch.Generator) -> float:
        """Lowers `needs`, and returns the largest of those that have had the most searches."""
        hardest, heats = torch.arange(len(block), device="cpu"), list(_HEATS)
        while heats and (is_open := needs[hardest] > self.eps).any():
            before, top = needs[hardest].topk(min(int(is_open.sum()), heats.pop(0)))
            hardest = hardest[top]
            points = self.open.take(block[send(hardest, block.device)])
            parts = self._parts(generator) if len(points) <= _HEATS[1] else None
            needs[hardest] = after = self._lowered(before, points, parts)
            if not heats and after.max() < _LONG_FALL * before[0]:  # the rungs were far apart
                heats.append(len(points))
        return float(needs[hardest].max())

    def _parts(self, generator: torch.Generator) -> Tensor:
        """For `ops.has_witnesses`, in turn: all kept rows, the first few, a random three quarters
        and a random half. The search is greedy, and one poor choice can strike all the good ones.
        """
        held, least = len(self.kept), self.kept.needed(1)
        draws = torch.empty(2, held, dtype=torch.int64, device="cpu")
        half, other = draws.random_(-(2**63), None, generator=generator)
        fourth = 0x1111_1111_1111_1111  # every fourth bit
        parts = fourth | half & ~(fourth << 1) | other & fourth << 2
        for bit in range(1, PARTS, 4):
            parts[: round(least * (held / least) ** (bit // 4 / (PARTS // 4)))] |= 1 << bit
        return send(parts, self.index.device)

    def _lowered(self, needs: Tensor, points: Points, parts: Tensor | None) -> Tensor:
        """Searches each row at many ε at once, from the present one up to its need."""
        affordable = max(_HEAT_SEARCHES // 8, int(_LONG_SWEEP / self.kept.points.z.numel()))
        room = most_elements(points.w.device) // points.z.shape[1]
        searches = min(_HEAT_SEARCHES, affordable, room)
        rungs = min(max(8, searches // len(needs) // 4 * 4), _MOST_RUNGS)
        # Close together at both ends, where a step is about `_EPS_TOLERANCE` of the gap.
        shares = torch.linspace(-6, 6, rungs, dtype=needs.dtype, device="cpu").sigmoid()
        shares[: rungs // 8], most = 0, float(needs.max())
        trials = self.eps + shares * (needs[:, None] - self.eps)
        w = self.kept.handicaps(send(trials, points.w.device), most).mul_(points.w[:, None])
        served = self._served(points.z, w, most, parts).cpu()
        return trials.where(served, needs[:, None]).amin(1)

    def _sweep(self, settled: Tensor, tries: int = 1, parts: Tensor | None = None) -> Tensor:
        """Adds to `settled` the rows that find witnesses."""
        w = self.open.w.masked_fill(settled, 0)  # which spares those rows their search
        served = self._served(self.open.z, w[:, None].expand(-1, tries), self.eps, parts)
        return settled.logical_or_(served.any(1))

    def _served(self, z: Tensor, w: Tensor, eps: float, parts: Tensor | None) -> Tensor:
        """Searches each row of `z` [n, D] with each of its factors in `w` [n, tries].

        A search costs as much as there are kept rows, so the first of many are tried first.
        """
        kept, pool, size = self.kept, self.kept.witnesses(eps), shared_rows(self.kept)
        tried = Points(z[:, None].expand(*w.shape, -1).flatten(0, 1), w.flatten())
        terms, served = (kept.k, kept.z + 1, self.backend), None
        while True:
            size = size if 4 * size <= len(kept) else len(kept)
            some = pool._replace(points=pool.points.cut(0, size))
            found = ops.has_witnesses(tried, some, None if parts is None else parts[:size], *terms)
            served = found > 0 if served is None else served.logical_or_(found)
            if size == len(kept):
                return served.view_as(w)
            tried, size = Points(tried.z, tried.w.masked_fill(served, 0)), 8 * size
