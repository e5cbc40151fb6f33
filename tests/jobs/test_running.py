"""Jobs, through the admin API."""

from tests.support.cells import until
from tests.support.origin import File, Gate


async def test_progress_is_shown_and_jobs_are_bounded_and_can_be_cancelled(origin, cell):
    origin.file("/quick")
    origin.add(None, Gate(File(b"slow")))
    order = {"urls": ["/quick", *(f"/{number}" for number in range(20))]}
    started = [await cell.api("POST", "prefetch", order) for _ in range(5)]
    assert [status for status, _ in started] == [202] * 4 + [429]
    await until(lambda: len(origin.requests) == 5)
    route = f"jobs/{started[0][1]['id']}"
    _, job = await cell.api("GET", route)
    figures = [job[name] for name in ("state", "total", "done", "skipped", "failed")]
    assert figures == ["running", 21, 1, 0, 0]
    assert (await cell.api("DELETE", route))[1]["state"] == "cancelled"
    states = [job["state"] for job in (await cell.api("GET", "jobs"))[1]["jobs"]]
    assert states == ["cancelled"] + ["running"] * 3
    assert (await cell.api("GET", "jobs/none"))[0] == 404
