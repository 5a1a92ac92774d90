"""The other process in the tests of devices, meshes, hosts and killed runs."""

import contextlib
import os
import pathlib
import signal
import sys
import threading
import time

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

task, output, *rest = sys.argv[1:]
if task in ("devices", "meshes"):
    jax.config.update("jax_num_cpu_devices", 4)
if task in ("hosts", "late", "lost", "lost_waiting", "lost_early"):
    jax.distributed.initialize(rest[0], 2, int(rest[1]), coordinator_bind_address=rest[0])

from support import AR1, AR1_PARAMS, SHORT, assert_unbiased, kalman_ar1, smooth_short  # noqa: E402

import jaxsmooth as js  # noqa: E402
from jaxsmooth.results import files  # noqa: E402
from jaxsmooth.runtime import blocks, hosts  # noqa: E402

mesh = jax.make_mesh((jax.device_count(),), ("replicates",))


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def after_the_last_block(host, action):
    run_blocks = blocks.run_blocks

    def then_act(*arguments):
        yield from run_blocks(*arguments)
        action()

    if jax.process_index() == host:
        blocks.run_blocks = then_act


def killed():
    write = files.write

    def write_then_die(path, content):
        write(path, content)
        if len(content["cost"]) > 20:
            die()

    files.write = write_then_die
    smooth_short(num_replicates=203, checkpoint=output, checkpoint_interval=1e-9)


def devices():
    smooth_short(num_replicates=203, mesh=mesh).save(output)
    with jax.default_device(jax.devices()[2]):
        assert smooth_short().mean.devices() == {jax.devices()[2]}
    traced = jax.jit(lambda: smooth_short(num_replicates=203, mesh=mesh))
    text = traced.lower().as_text()
    assert "manual_computation" in text and "stablehlo.all_" not in text
    traced().save(output + ".traced")


def meshes():
    kernels = {
        "pimh": js.pimh(32),
        "cpf": js.cpf(32, sampling="backward", coupling="state"),
        "guided": js.guided(8),
    }
    options = {"kernel": kernels[rest[0]], "k": 4, "m": 12, "num_replicates": 40, "lanes": 1}
    series = np.stack([SHORT * factor for factor in (1, -1, 0.5, 0)])
    truths = [np.asarray(kalman_ar1(ys).means) for ys in series]

    def smooth(key, ys, **more):
        return js.smooth(key, AR1, AR1_PARAMS, ys, **options, **more)

    with jax.set_mesh(mesh):
        key, ys = jax.random.key(0), jax.numpy.asarray(SHORT)
        eager = smooth(key, ys, mesh=mesh)
        assert eager.to_frame().shape == (7, 7)
        assert_unbiased(eager, truths[0])
        assert_unbiased(jax.jit(lambda *given: smooth(*given, mesh=mesh))(key, ys), truths[0])
    given = jax.device_put(
        (jax.random.split(jax.random.key(0), 4), series),
        NamedSharding(mesh, PartitionSpec("replicates")),
    )
    for context in (contextlib.nullcontext, lambda: jax.set_mesh(mesh)):
        with context():
            assert_unbiased(jax.jit(jax.vmap(smooth))(*given), truths)
            assert_unbiased(jax.vmap(smooth)(*given), truths)


def apart():
    after_the_last_block(1, lambda: time.sleep(float(rest[2])))
    smooth_short(num_replicates=203, mesh=mesh).save(output)


def late():
    hosts.SILENCE_SECONDS = 6.0
    time.sleep(15 * jax.process_index())
    smooth_short(num_replicates=203, mesh=mesh).save(output)


def survive():
    hosts.SILENCE_SECONDS = 6.0
    try:
        smooth_short(num_replicates=203, mesh=mesh)
    except js.SmoothingError as error:
        error.partial.save(output)
        os._exit("host was lost" not in str(error))  # JAX's own shutdown would wait for the dead.


def lost():
    after_the_last_block(1, lambda: (time.sleep(2), die()))
    survive()


def lost_waiting():
    dying = pathlib.Path(output).with_name("dying")

    def outlast_the_other():
        while not dying.exists():
            time.sleep(0.1)
        time.sleep(1)

    after_the_last_block(1, threading.Timer(2, lambda: (dying.touch(), die())).start)
    after_the_last_block(0, outlast_the_other)
    survive()


def lost_early():
    if jax.process_index() == 1:
        hosts.show_life(mesh)
        time.sleep(1)
        die()
    survive()


{"hosts": apart}.get(task, globals().get(task))()
