"""Joining the processes that share one study."""

from typing import Any, NamedTuple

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

        options: dict[str, Any] = {}
        if self.coordinator != "auto":
            host, _, port = self.coordinator.rpartition(":")
            # A host's own name may lead to its loopback, where the others could not reach it.
            listening = host if host in ("localhost", "127.0.0.1", "[::1]") else "[::]"
            options = {
                "coordinator_address": self.coordinator,
                "coordinator_bind_address": f"{listening}:{port}",
                "cluster_detection_method": "deactivate",  # or Slurm would leave each one GPU
            }
        try:
            jax.distributed.initialize(
                num_processes=self.processes, process_id=self.process, **options
            )
        except (RuntimeError, ValueError) as error:
            raise RunError(
                f"Cannot join the other processes: {str(error).splitlines()[0]}"
            ) from None
        return jax.process_index() == 0
