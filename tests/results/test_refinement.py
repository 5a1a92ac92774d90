import collections
import errno
import os
import pickle
import re

import numpy as np
import pytest
from jax.random import key
from support import AR1, AR1_PARAMS, SHORT, assert_same, smooth_short

import jaxsmooth as js
from jaxsmooth.results import files
from jaxsmooth.runtime import blocks


def test_adding_and_merging_replicates_equal_one_run():
    whole, half = smooth_short(), smooth_short(num_replicates=120)
    assert_same(whole, js.smooth(key(0), AR1, AR1_PARAMS, SHORT, resume=half, num_replicates=200))
    rest = smooth_short(first_replicate=120, num_replicates=80)
    assert_same(whole, js.merge(rest, half))
    assert js.merge(whole, smooth_short(seed=1)).num_replicates == 400


def test_what_must_not_be_mixed_is_refused():
    base, wider = (
        smooth_short(),
        AR1._replace(log_observation=lambda y, x, p, u: -((y - x) ** 2) / 3),
    )
    for other, message in [
        (smooth_short(first_replicate=190), "10 replicates overlap"),
        (smooth_short(SHORT + 0.01, seed=1), "different problems"),
        (smooth_short(params=AR1_PARAMS | {"a": 0.8}, seed=1), "different problems"),
        (smooth_short(seed=1, k=9), "k=8 and k=9"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.merge(base, other)
    for model, options, message in [
        (wider, {}, "the model or h"),
        (AR1, {"h": lambda path: 2 * path}, "the model or h"),
        (AR1, {"m": 30}, "it has m=24"),
        (AR1, {"num_replicates": 50}, "That is the total"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.smooth(key(0), model, AR1_PARAMS, SHORT, resume=base, **options)
    with pytest.raises(ValueError, match="another key"):
        smooth_short(seed=1, resume=base)


def test_running_moments_give_the_same_summary():
    options = {"keep_estimates": False, "num_paths": 32}
    light, whole = smooth_short(**options), smooth_short()
    assert light.estimates is None
    np.testing.assert_allclose(light.mean, whole.mean, rtol=1e-6)
    np.testing.assert_allclose(light.stderr, whole.stderr, rtol=1e-6)
    assert_same(light, smooth_short(resume=smooth_short(num_replicates=70, **options), **options))


def test_chains_that_do_not_meet_are_counted_and_can_be_continued():
    whole = smooth_short()
    late = int((whole.meeting_times > 5).sum())
    with pytest.raises(js.SmoothingError, match=f"{late} of the 200 .* max_iterations=5") as caught:
        smooth_short(max_iterations=5)
    partial = caught.value.partial
    assert partial.num_replicates == 200 - late and np.isnan(partial.mean).all()
    assert_same(whole, smooth_short(resume=partial))
    with pytest.raises(ValueError, match="unfinished"):
        js.merge(partial, smooth_short(seed=1))


def test_ctrl_c_keeps_the_finished_work(monkeypatch):
    run_blocks = blocks.run_blocks

    def interrupted(*arguments):
        yield next(run_blocks(*arguments))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(js.Interrupted) as caught:
        patch.setattr(blocks, "run_blocks", interrupted)
        smooth_short()
    assert 0 < caught.value.partial.num_replicates < 200
    assert_same(smooth_short(), smooth_short(resume=caught.value.partial))


def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path, monkeypatch):
    path, saves = tmp_path / "run.npz", []

    def fills_up(descriptor):
        saves.append(descriptor)
        if len(saves) > 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    with (
        monkeypatch.context() as patch,
        pytest.raises(js.SmoothingError, match="No space") as caught,
    ):
        patch.setattr(os, "fsync", fills_up)
        smooth_short(checkpoint=path, checkpoint_interval=1e-9)
    assert os.listdir(tmp_path) == ["run.npz"]
    assert 0 < js.load(path).num_replicates < caught.value.partial.num_replicates
    assert_same(smooth_short(), smooth_short(checkpoint=path))
    assert_same(smooth_short(), js.load(path))


def test_containers_survive_a_round_trip(tmp_path):
    Pair = collections.namedtuple("Pair", "second first")
    result = smooth_short().expectation(lambda x: {"pair": Pair(x[1], x[0]), "list": [x, (x[2],)]})
    result.save(tmp_path / "result")
    loaded = js.load(tmp_path / "result")
    assert loaded.mean["pair"]["first"] == result.mean["pair"].first
    assert loaded.settings == result.settings
    assert_same(result, js.load(tmp_path / "result", like=result.mean))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_damaged_foreign_and_newer_files_are_named_and_run_no_code(tmp_path, monkeypatch):
    smooth_short().save(good := tmp_path / "good.npz")
    data, trap = good.read_bytes(), Trap(tmp_path / "ran")
    np.savez(tmp_path / "foreign.npz", x=np.arange(3))
    np.savez(tmp_path / "objects.npz", header=np.array([trap]))
    (tmp_path / "pickle.npz").write_bytes(pickle.dumps(trap))
    (tmp_path / "cut.npz").write_bytes(data[: len(data) // 2])
    (tmp_path / "flipped.npz").write_bytes(data[:20_000] + b"\xff\x00" * 4 + data[20_008:])
    for name in ("foreign", "objects", "pickle", "cut", "flipped"):
        with pytest.raises(ValueError, match=re.escape(f"{name}.npz is damaged")):
            js.load(tmp_path / f"{name}.npz")
    assert not trap.path.exists()
    with monkeypatch.context() as patch:
        patch.setattr(files, "VERSION", 99)
        smooth_short().save(good)
    with pytest.raises(ValueError, match=r"good\.npz has format version 99"):
        js.load(good)
