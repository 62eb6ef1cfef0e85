import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qdeim_cli
from qdeim_cli.engine import resources
from qdeim_cli.engine.matrix import Dense, Storage
from qdeim_cli.engine.staging import stage
from qdeim_cli.engine.sweep import Engine, concatenate
from qdeim_cli.engine.team import Team
from qdeim_cli.search.shortlist import Shortlist
from tests.bases import orthonormal


@pytest.mark.parametrize("threads", [1, 3])
def test_a_sweep_visits_each_row_once_and_merges_in_order(threads):
    values = np.arange(30_000.0).reshape(-1, 3)
    (seen,) = Engine(1 << 18, threads).sweep("", [Dense(values)], lambda block: (block.values,), concatenate)
    np.testing.assert_array_equal(seen, values)


def test_a_chunk_for_each_snapshot_is_staged_in_several_tiles_even_if_all_would_fit():
    class Steps(Dense):
        def read(self, rows, columns):
            tiles.append((rows, columns))
            return super().read(rows, columns)

    tiles = []
    matrix = Steps(np.broadcast_to(np.arange(30.0), (200_000, 30)))
    matrix.storage = Storage(chunk_rows=200_000, chunk_bytes=1_600_000, costly=True)
    staged = stage(Engine(1 << 30, 1), matrix)
    assert tiles == [(slice(0, 200_000), slice(start, start + 5)) for start in range(0, 30, 5)]
    np.testing.assert_array_equal(staged.read_rows(slice(0, 200_000)), matrix.values)


@pytest.mark.parametrize("memory", [1 << 18, 1 << 30])
@pytest.mark.parametrize("chunk", [(1003, 1), (170, 7), (1, 90)])
def test_a_copy_keeps_single_precision_and_serves_any_tile(rng, chunk, memory):
    class Single(Dense):
        def read_stored(self, rows, columns):
            return self.values[rows, columns].astype("f4")

    values = np.asfortranarray(rng.integers(0, 999, (1003, 90)), float)
    matrix = Single(values)
    matrix.stored_dtype = np.dtype("f4")
    matrix.storage = Storage(*chunk, chunk_bytes=4 * chunk[0] * chunk[1], by_column=True, costly=True)
    engine = Engine(memory, 2)
    staged = stage(engine, matrix)
    matrix.values = None  # from here on, only the copy can answer
    for tile in [(slice(0, 1003), slice(0, 90)), (slice(333, 777), slice(5, 6)), (slice(9, 9), slice(0, 90))]:
        np.testing.assert_array_equal(staged.read_stored(*tile), values[tile].astype("f4"), strict=True)
        np.testing.assert_array_equal(staged.read(*tile), values[tile], strict=True)
    np.testing.assert_array_equal(staged.take(np.array([1002, 0, 500])), values[[1002, 0, 500]])
    del staged
    assert engine.held_bytes == 0


@given(st.lists(st.integers(0, 6), min_size=1, max_size=80), st.integers(1, 12), st.randoms())
def test_a_shortlist_keeps_the_best_in_any_order(scores, size, random):
    scores = np.array(scores, float)
    ids = np.arange(len(scores))
    shortlist = Shortlist(size, 1, np.dtype(float))
    pieces = np.array_split(ids, 9)
    for piece in random.sample(pieces, len(pieces)):
        shortlist.offer(piece, scores[piece], piece[:, None])
    expected = [row for row in np.argsort(-scores, kind="stable")[:size] if scores[row]]
    collected = shortlist.best(Team())
    assert collected.ids.tolist() == expected
    np.testing.assert_array_equal(collected.values[:, 0], collected.ids)


@pytest.mark.parametrize(
    "job",
    [
        lambda **limits: qdeim_cli.pod("U.npy", output="V.npy", center=True, **limits),
        lambda **limits: qdeim_cli.select("U.npy", interpolation="M.npy", points=30, **limits),
        lambda **limits: qdeim_cli.select("U.npy", "minnorm", **limits),
        lambda **limits: qdeim_cli.project("U.npy", np.arange(24), "U.npy", output="V.npy", **limits),
    ],
)
def test_allocations_stay_within_the_budget(qdeim, rng, monkeypatch, job):
    monkeypatch.setattr("qdeim_cli.engine.sweep.MIB", 1)  # the block that tunes malloc is never touched
    np.save("U.npy", orthonormal(rng, 150_000, 24))
    job(memory="1G")  # so that imports are not counted
    tracemalloc.start()
    job(memory="8M", threads=4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * resources.MIB


@pytest.mark.parametrize(("size", "count"), [("256M", 2**28), ("4GiB", 2**32), ("1.5 kb", 1536), (77, 77)])
def test_sizes_are_binary(size, count):
    assert resources.parse_size(size) == count


@pytest.mark.parametrize(
    ("count", "size"), [(1, "1KiB"), (2**20 + 1, "2MiB"), (2**32, "4096MiB"), (10 * 2**30 + 1, "11GiB")]
)
def test_a_suggested_size_is_enough(count, size):
    assert resources.format_size(count) == size
    assert resources.parse_size(size) >= count


@given(st.integers(0, 200), st.integers(1, 30), st.integers(1, 7))
def test_the_ranks_shares_cover_all_rows_once_in_whole_units(rows, unit, ranks):
    team = Team()
    team.size = ranks
    covered = []
    for rank in range(ranks):
        team.rank = rank
        share = team.share(rows, unit)
        assert share.stop == rows or share.stop % unit == 0
        covered += range(share.start, share.stop)
    assert covered == list(range(rows))


def test_defaults_follow_the_scheduler(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "200")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    monkeypatch.setenv("OMP_NUM_THREADS", "3,1")
    monkeypatch.setattr(resources, "usable_cores", lambda: set(range(16)))
    assert (resources.default_memory(), resources.default_threads()) == (100 * resources.MIB, 2)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK")
    assert [resources.default_threads(ranks) for ranks in (1, 8, 32)] == [3, 2, 1]


def test_cgroup_limits_include_those_of_ancestors(tmp_path, monkeypatch):
    (tmp_path / "self").write_text("4:memory:/old\n2:cpu,cpuacct:/old\n0::/job/step\n")
    for name, limit in {
        "job/memory.max": 5000,
        "job/step/memory.max": "max",
        "memory/old/memory.limit_in_bytes": 7000,
        "job/cpu.max": "250000 100000",
        "job/step/cpu.max": "max 100000",
        "cpu/cpu.cfs_quota_us": -1,
        "cpu/cpu.cfs_period_us": 100000,
        "cpu/old/cpu.cfs_quota_us": 400000,
        "cpu/old/cpu.cfs_period_us": 50000,
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{limit}\n")
    monkeypatch.setattr(resources, "_CGROUP_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(resources, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "usable_cores", lambda: set(range(64)))
    monkeypatch.setattr(resources, "_setting", lambda name: None)
    assert sorted(resources.cgroup_memory()) == [5000, 7000]
    assert sorted(resources.cgroup_cores()) == [3, 8]
    assert [resources.default_threads(ranks) for ranks in (1, 3)] == [3, 1]
