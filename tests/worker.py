"""The other process in the tests of devices, hosts and killed runs."""

import os
import signal
import sys

import jax

task, output, *rest = sys.argv[1:]
if task == "devices":
    jax.config.update("jax_num_cpu_devices", 4)
if task == "hosts":
    jax.distributed.initialize(rest[0], 2, int(rest[1]), coordinator_bind_address=rest[0])

from support import smooth_short  # noqa: E402

from jaxsmooth.results import files  # noqa: E402

if task == "killed":
    save = files.write

    def save_then_die(path, content):
        save(path, content)
        if len(content["cost"]) > 20:
            os.kill(os.getpid(), signal.SIGKILL)

    files.write = save_then_die
    smooth_short(num_replicates=203, checkpoint=output, checkpoint_interval=1e-9)
else:
    mesh = jax.make_mesh((jax.device_count(),), ("replicates",))
    smooth_short(num_replicates=203, mesh=mesh).save(output)
    if task == "devices":
        traced = jax.jit(lambda: smooth_short(num_replicates=203, mesh=mesh))
        text = traced.lower().as_text()
        assert "manual_computation" in text and "stablehlo.all_" not in text
        traced().save(output + ".traced")
