"""The commands of docs/first-run/cell.md print what the page shows."""

import re
import signal

from tests.support.cells import until
from tests.support.ports import free_ports
from tests.support.programs import require
from tests.support.recipes import Terminal, block, is_shown, page, sections, steps

PAGE = page("first-run/cell")


async def test_an_origin_a_cell_a_hit_a_purge_and_a_server_of_ones_own(tmp_path):
    require("curl")
    origin, listen, admin = (f"127.0.0.1:{port}" for port in free_ports(3))
    places = {"127.0.0.1:8000": origin, "127.0.0.1:8080": listen, "127.0.0.1:9180": admin}
    (start_origin, greeting), (serve, log), *typed, _demo = steps(PAGE, places)
    terminal = Terminal(tmp_path, listen=listen, admin=admin)

    with terminal.running(f"{start_origin} --listen {origin}") as (_, printed):
        await until(lambda: "MP4" in printed())
        assert is_shown(printed(), greeting), printed()
        with terminal.running(serve) as (cell, logged):
            await until(lambda: "items in cache" in logged())
            assert is_shown(logged(), log), logged()
            await terminal.follow(*typed)
            assert "<video" in (await terminal.run(f"curl -s http://{listen}")).stdout
            cell.send_signal(signal.SIGINT)
            await until(lambda: cell.poll() == 0)

        # The test origin stands in for the reader's server, and the cache has outlasted the stop.
        names = {"https://video.example.com": f"http://{origin}"}
        again = block(sections(PAGE)["Use your own server"], "sh", names)
        with terminal.running(again) as (_, logged):
            await until(lambda: "items in cache" in logged())
            await terminal.follow(typed[1])


async def test_the_demo_prints_rows_like_those_shown(tmp_path):
    """tests/demo has the change of policy and the comparison, which take half a minute."""
    command, shown = steps(PAGE)[-1]
    _, heading, row, *_ = shown.splitlines()
    done = await Terminal(tmp_path).run(f"{command} --duration 3s")
    assert done.returncode == 0, done.stderr
    shape = re.compile(r" +2s +\d+( +\d+%){3} +[\d.]+ ms  [#+.]{20}")
    after = done.stdout.splitlines()[done.stdout.splitlines().index(heading) + 1]
    assert shape.fullmatch(row)
    assert shape.fullmatch(after), after
