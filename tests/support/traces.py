"""Small traces, and their simulation."""

from dataclasses import replace

from edgeproxy.simulate.catalogue import Catalogue
from edgeproxy.simulate.generating.rows import generate
from edgeproxy.simulate.generating.workload import KINDS
from edgeproxy.simulate.reading import ReadOptions, read_trace
from edgeproxy.simulate.replay import replay
from edgeproxy.simulate.terms import Contender, Layout, Terms
from edgeproxy.units import Period

BASELINES = ["lru", "lru-shared", "lru-sharded", "s3fifo-sharded", "gdsf-shared", "gdsf-sharded"]
TERMS = Terms(period=Period(requests=1000))


def generated(kind="zipf", **changes):
    return list(generate(replace(KINDS[kind], **changes)))


def write_trace(path, rows, header="time,client,key,size"):
    lines = [header, *(",".join(map(str, row)) for row in rows)]
    path.write_text("\n".join(lines) + "\n")
    return path


def trace_of(directory, rows, header="time,client,key,size"):
    return read_trace([str(write_trace(directory / "trace.csv", rows, header))], ReadOptions())


def simulate(trace, policy, cells, capacity, terms=TERMS, disk_blocks=False, **options):
    contender = Contender(policy, policy, options)
    return replay(Catalogue(trace, disk_blocks), contender, Layout(cells, capacity), terms)
