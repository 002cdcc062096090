"""The connection to a Dask scheduler, which may be absent, refuse us, freeze or die."""

import logging
import ssl
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager
from functools import partial
from typing import Any

from sdr_cr.errors import InputError, RunError
from sdr_cr.jobs.job import PROGRESS_PERIOD_S, T

_CONNECT_TIMEOUT_S = 10  # long enough for a scheduler that was started a moment ago
_SILENCE_S = 30.0  # as long as Dask itself waits for a peer; a busy scheduler answers far sooner
_FAREWELL_S = 1.0  # a scheduler that runs takes its leave in milliseconds
_ENCRYPTED = ("tls://", "wss://")
_SET_KEYS = (
    "Set DASK_DISTRIBUTED__COMM__TLS__CA_FILE, DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT and "
    "DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY to the PEM files of the cluster's authority, of "
    "your certificate and of your key."
)

_log = logging.getLogger(__name__)


class Scheduler:
    """Dask's `client`, which tells of a lost connection by many kinds of exception."""

    def __init__(self, client: Any, address: str, meanwhile: Callable[[], None]) -> None:
        self._client, self._address, self._meanwhile = client, address, meanwhile

    def threads(self) -> int:
        """Return how many threads the workers have between them."""
        answer = _attempt(self._client.nthreads, _SILENCE_S, self._meanwhile)
        if not answer.done():
            raise RunError(
                f"The Dask scheduler at {self._address} has not answered for {_SILENCE_S:g} s. "
                "Check its machine and the network, and run this again."
            )
        if answer.exception() is not None:
            raise self.gone()
        return sum(answer.result().values())

    def submit(self, task: Callable[[], object]) -> Any:
        """Return Dask's future for `task`."""
        try:
            return self._client.submit(task, pure=False)
        except Exception:
            self.check()
            raise

    def check(self) -> None:
        if self._client.status != "running":
            raise self.gone() from None

    def gone(self) -> RunError:
        return RunError(
            f"The Dask scheduler at {self._address} has gone. Start it, and run this again."
        )


@contextmanager
def connected(address: str, meanwhile: Callable[[], None]) -> Iterator[Scheduler]:
    """`meanwhile` is called during every wait for the scheduler, and may raise to end it."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask, which is not installed. Run: pip install 'sdr-cr[cluster]'"
        ) from None
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError("--scheduler is empty. Give an address, as in tcp://127.0.0.1:8786.")
    _check_keys(address)
    _quieten_dask()
    connect = partial(Client, address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    with warnings.catch_warnings(record=True) as caught:
        attempt = _attempt(connect, _SILENCE_S, meanwhile)
    if fault := attempt.exception() if attempt.done() else TimeoutError():
        raise _refusal(address, fault) from None
    for warning in caught:  # such as that the cluster's libraries differ from these
        _log.warning("%s", warning.message)
    client = attempt.result()
    try:
        yield Scheduler(client, address, meanwhile)
    finally:
        _attempt(client.close, _FAREWELL_S, lambda: None)


def _quieten_dask() -> None:
    """It logs tracebacks for faults that are raised here in plain words."""
    for name in list(logging.root.manager.loggerDict):  # it gives several a level of their own
        if name.partition(".")[0] in ("distributed", "tornado", "asyncio"):
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)


def _check_keys(address: str) -> None:
    from distributed import Security

    try:
        security = Security()
        has_keys = security.get_connection_args("client")["ssl_context"] is not None
    except (OSError, ValueError) as error:
        raise InputError(f"Dask's TLS keys cannot be loaded: {error}. {_SET_KEYS}") from None
    if address.startswith(_ENCRYPTED) and not has_keys:
        raise InputError(f"--scheduler {address} needs keys, and Dask has none. {_SET_KEYS}")
    if security.require_encryption and not address.startswith(_ENCRYPTED):
        raise InputError(
            f"--scheduler {address} is not encrypted, and Dask's require-encryption is set. "
            "Give a tls:// address."
        )


def _refusal(address: str, fault: BaseException) -> BaseException:
    """Return the error that says why no connection was made."""
    cause: BaseException | None = fault
    while cause is not None and not isinstance(cause, ssl.SSLError):
        cause = cause.__cause__ or cause.__context__
    if cause is not None:
        return RunError(f"The scheduler at {address} and your keys do not agree. {_SET_KEYS}")
    if isinstance(fault, ValueError | TypeError | AssertionError):
        scheme = next((x for x in _ENCRYPTED if address.startswith(x)), "tcp://")
        return InputError(
            f"--scheduler {address} cannot be used: {str(fault).rstrip('.')}. "
            f"Give an address, as in {scheme}127.0.0.1:8786."
        )
    keys = ", with keys from the same authority as yours" if address.startswith(_ENCRYPTED) else ""
    return RunError(
        f"No Dask scheduler answers at {address}. Check the address, and that "
        f"`dask scheduler` is running there{keys}."
    )


def _attempt(
    call: Callable[[], T], patience_s: float, meanwhile: Callable[[], None]
) -> "futures.Future[T]":
    """Make a call that may never return, and give its outcome, which is not done if it has not."""
    outcome: futures.Future[T] = futures.Future()

    def make() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    # A daemon, unlike an executor's thread, which Python would wait for on its way out.
    threading.Thread(target=make, name="scheduler", daemon=True).start()
    # Turns are counted, and not time, which also passes while this process is suspended.
    for _ in range(round(patience_s / PROGRESS_PERIOD_S)):
        if futures.wait([outcome], PROGRESS_PERIOD_S).done:
            break
        meanwhile()
    return outcome
