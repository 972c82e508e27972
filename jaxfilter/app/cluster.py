"""Joining the processes that share one study."""

from typing import NamedTuple

from jaxfilter.app.errors import InputError, RunError


class Cluster(NamedTuple):
    coordinator: str  # HOST:PORT, or "auto" to ask the scheduler
    processes: int | None
    process: int | None

    def check(self, task: str) -> None:
        if task != "study":
            raise InputError("Only a study can be shared among processes.")
        if self.coordinator == "auto":
            return
        if not self.coordinator.rpartition(":")[2].isdecimal() or ":" not in self.coordinator:
            raise InputError("--coordinator should be HOST:PORT or auto.")
        if self.processes is None or self.process is None or self.process >= self.processes:
            raise InputError("--coordinator needs --processes N, and --process from 0 to N - 1.")

    def join(self) -> bool:
        """Wait for the others, and return whether this process is the one that writes."""
        import jax  # Deferred, so that --help answers at once.

        address = None if self.coordinator == "auto" else self.coordinator
        try:
            jax.distributed.initialize(
                address, self.processes, self.process, coordinator_bind_address=address
            )
        except (RuntimeError, ValueError) as error:
            raise RunError(
                f"Cannot join the other processes: {str(error).splitlines()[0]}"
            ) from None
        return jax.process_index() == 0
