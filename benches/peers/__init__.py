"""The contenders, each run in a process and an environment of its own.

To add one, write a module here that passes a generator of trials to `exchange.serve`, and list it
in `CONTENDERS`. It may yield any of the measures, in any number of formulations: the harness checks
them all and reports the fastest.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Contender:
    runner: str
    # What pip installs in its environment. With nothing, it runs on the current interpreter.
    requirements: tuple[str, ...] = ()
    environ: Mapping[str, str] = field(default_factory=dict)


SUBJECT = "greyfit"

# Current XLA compiles only the smallest loops as one kernel, and dispatches the others operation
# by operation, which can be more than ten times slower. This lifts the limit.
_WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"

CONTENDERS = {
    SUBJECT: Contender("greyfit_runner"),
    # The release that jax-sysid pins. Its CPU runtime can be far faster on small loops.
    "jax-0.4.31": Contender("jax_runner", ("jax==0.4.31", "jaxlib==0.4.31")),
    "jax": Contender("jax_runner", ("jax",), {"XLA_FLAGS": _WHOLE_LOOPS}),
}
