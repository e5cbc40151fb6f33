"""The windowed LFU of Section 5.5 in Mahboob, Kar, Chakareski and Alam, "CLoSER"."""

from edgeproxy.plugin import Limits, Placement, Problem, Result
from edgeproxy_policies.knapsack import most_frequent


class WindowedLfu:
    """After each period, every cell holds the group's most requested items and nothing else."""

    def first_limits(self) -> Limits:
        return Limits(planned_only=True)

    def plan(self, problem: Problem) -> Result:
        rooms = problem.capacity.tolist()
        by_room = {room: most_frequent(problem.rate, problem.size, room) for room in set(rooms)}
        placement = Placement.from_cells([by_room[room] for room in rooms])
        return Result(placement=placement, limits=self.first_limits())
