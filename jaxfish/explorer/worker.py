"""The one thread that calls the verbs, so that the server can answer while they run."""

import concurrent.futures
import dataclasses
import queue
import threading
import time
from collections.abc import Callable
from typing import Any

from jaxfish.kernels.activity import watching_compilation
from jaxfish.kernels.cache import release_programs_if_many


class Abandoned(Exception):
    """Nobody is waiting for this job's answer any longer."""


@dataclasses.dataclass
class Job:
    """A piece of work, and how far it has got. The worker writes and the server reads.

    Attributes:
        stage: "waiting", "compiling" or "solving".
        subject: What is being compiled or solved, in words.
        detail: The count of programs compiled, or the solver's iteration and residual.
    """

    work: Callable[["Job"], Any]
    stage: str = "waiting"
    subject: str = ""
    detail: dict[str, float] = dataclasses.field(default_factory=dict)
    outcome: concurrent.futures.Future = dataclasses.field(
        default_factory=concurrent.futures.Future
    )
    has_compiled: bool = False
    is_abandoned: bool = False
    began: float = dataclasses.field(default_factory=time.monotonic)

    def begin(self, subject: str) -> None:
        self.subject = subject
        self.report()

    def report(self, **detail: float) -> None:
        """Note the solver's progress. This is also where an abandoned job is stopped."""
        if self.is_abandoned:
            raise Abandoned
        self.stage, self.detail = "solving", detail

    def compiling(self, programs: int) -> None:
        self.stage, self.detail = "compiling", {"programs": programs}
        self.has_compiled |= programs > 0


class Worker:
    """Runs jobs in order. A compilation cannot be stopped, so later jobs wait for it."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
        self._current: Job | None = None
        self._is_stopping = False
        self._thread = threading.Thread(target=self._run, name="jaxfish-explorer", daemon=True)
        self._thread.start()

    def submit(self, work: Callable[[Job], Any]) -> Job:
        self._jobs.put(job := Job(work))
        return job

    def progress(self, job: Job) -> dict[str, Any]:
        """What to tell someone who waits for `job`. It may be held up by another's compilation."""
        current = self._current
        shown = (
            current if job.stage == "waiting" and current and current.stage == "compiling" else job
        )
        seconds = time.monotonic() - shown.began
        return {"stage": shown.stage, "subject": shown.subject, "seconds": seconds, **shown.detail}

    def stop(self, patience: float) -> bool:
        """Abandon every job, and say whether the thread ended within `patience` seconds."""
        self._is_stopping = True
        if (current := self._current) is not None:
            current.is_abandoned = True
        self._jobs.put(None)
        self._thread.join(patience)
        return not self._thread.is_alive()

    def _run(self) -> None:
        while (job := self._jobs.get()) is not None:
            job.is_abandoned |= self._is_stopping
            if not job.outcome.set_running_or_notify_cancel():
                continue
            self._current, job.began = job, time.monotonic()
            try:
                job.report()
                with watching_compilation(job.compiling):
                    job.outcome.set_result(job.work(job))
            except Exception as error:
                job.outcome.set_exception(error)
            self._current = None
            if job.has_compiled:
                release_programs_if_many()
