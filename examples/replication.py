"""A replication study that runs unchanged on one CPU, one GPU or a cluster.

    python examples/replication.py

On a cluster, start it once on every host with three more arguments:

    python examples/replication.py FIRST_HOST:PORT NUMBER_OF_HOSTS THIS_HOST'S_INDEX

Stop it at any time and start it again: it resumes from the folder ``replication-study``.
"""

import sys

import jax

if len(sys.argv) == 4:  # Before anything else touches JAX's devices.
    jax.distributed.initialize(
        coordinator_address=sys.argv[1],
        coordinator_bind_address=sys.argv[1],
        num_processes=int(sys.argv[2]),
        process_id=int(sys.argv[3]),
        cluster_detection_method="deactivate",
    )

import numpyro.distributions as dist

import coxjax as cx

model = cx.Renewal(cx.sequential.Erlang(2, rate=dist.LogNormal(0.0, 0.3)))
like = cx.Events([], window=(0, 40), gaps=[(15, 25)])
mesh = jax.sharding.Mesh(jax.devices(), "devices") if jax.device_count() > 1 else None
study = cx.calibrate(
    model, like, 60, chains=2, draws=300, warmup=100, mesh=mesh, checkpoint="replication-study"
)

if jax.process_index() == 0:
    print(study)
    print(study.fits.summary().head())
    study.plot()[0].figure.savefig("replication.png")
