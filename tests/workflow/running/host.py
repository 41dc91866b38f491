"""One process of a study on a mesh of two CPU devices: ``host.py FOLDER [PORT RANK]``."""

import sys
from pathlib import Path

import jax
import numpy as np

folder, *cluster = sys.argv[1:]
rank = int(cluster[1]) if cluster else 0
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 1 if cluster else 2)
if cluster:
    jax.distributed.initialize(
        coordinator_address=f"127.0.0.1:{cluster[0]}",
        coordinator_bind_address=f"127.0.0.1:{cluster[0]}",
        num_processes=2,
        process_id=rank,
        local_device_ids=[0],
        cluster_detection_method="deactivate",
        initialization_timeout=300,
    )

import coxjax as cx  # noqa: E402
from coxjax.workflow.studies import _study  # noqa: E402
from tests.workflow.toy import SHORT, Toy, events, prior  # noqa: E402

mesh = jax.sharding.Mesh(jax.devices(), "devices")
assert mesh.size == 2
model, datasets = Toy(prior(), need=0.1), [events(size) for size in (30, 50, 8)]
# Each host has a folder of its own, as if they shared no disk.
options = SHORT | {"mesh": mesh, "checkpoint": Path(folder, f"study-{rank}")}
single = cx.fit(model, datasets[0], mesh=mesh, **SHORT)
fits = cx.fit_many(model, datasets, **options)
_study.run_chains = None
resumed = cx.fit_many(model, datasets, **options)
try:
    cx.fit(model, datasets[0], mesh=mesh, chains=3)
except ValueError as error:
    print(error)
np.savez(
    Path(folder, f"result-{rank}.npz"),
    single=single.posterior["rate"],
    levels=single.paths.level,
    many=[fit.posterior["rate"] for fit in fits],
    resumed=[fit.posterior["rate"] for fit in resumed],
)
