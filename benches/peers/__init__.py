"""The contenders on gradients, each run in a process and an environment of its own.

To add one, write a module here that passes a generator of trials to `exchange.serve`, and list it
in `CONTENDERS` and `PEERS`. It may yield any of the measures, in any number of formulations: the
harness checks them all and reports the fastest.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from benches.array_models import ALL_WORKLOADS
from benches.workloads import FIRST_FIVE, WORKLOADS


@dataclass(frozen=True)
class Contender:
    module: str
    # A key of `launch.REQUIREMENTS`. With none, it runs on the current interpreter.
    environment: str | None = None
    variables: Mapping[str, str] = field(default_factory=dict)
    workloads: tuple[str, ...] = tuple(ALL_WORKLOADS)


SUBJECT = "greyfit"
# Shows what the processor can do. Nobody fits models this way, so it does not count as a peer.
YARDSTICK = "c"
# greyfit as it runs on a processor without AVX-512, and on ARM.
BACK_ENDS = ("avx2", "cranelift")

# Current XLA compiles only the smallest loops as one kernel, and dispatches the others operation
# by operation, which can be more than ten times slower. This lifts the limit.
_WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"

CONTENDERS = {
    SUBJECT: Contender("benches.peers.greyfit_runner"),
    **{
        name: Contender("benches.peers.greyfit_runner", variables={"GREYFIT_BACKEND": name})
        for name in BACK_ENDS
    },
    "jax-0.4.31": Contender("benches.peers.jax_runner", "jax-0.4.31"),
    "jax": Contender("benches.peers.jax_runner", "jax", {"XLA_FLAGS": _WHOLE_LOOPS}),
    "casadi": Contender("benches.peers.casadi_runner", "casadi", workloads=tuple(WORKLOADS)),
    YARDSTICK: Contender("benches.peers.c_runner", workloads=FIRST_FIVE),
}
JAX = ("jax-0.4.31", "jax")
PEERS = (*JAX, "casadi")
