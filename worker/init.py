"""What process 1 owes a container: it inherits every orphan, and nobody else can reap them."""

import os
import signal

_PASSED_ON = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT, signal.SIGUSR1, signal.SIGUSR2}
_SENT_BY_THE_KERNEL = 0x80


def go_on_under_a_reaper() -> None:
    """Return in a child, while this process stays behind. Call it before any thread starts.

    The worker cannot do the reaping itself: it would take exit statuses that its handlers are waiting for.
    """
    awaited = {*_PASSED_ON, signal.SIGCHLD}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
    if (child := os.fork()) == 0:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return
    while True:
        received = signal.sigwaitinfo(awaited)
        # A terminal's Ctrl-C has reached the child too, and a second would cut its drain short.
        if received.si_signo in _PASSED_ON and received.si_code != _SENT_BY_THE_KERNEL:
            os.kill(child, received.si_signo)
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] == child:
                status = os.waitstatus_to_exitcode(ended[1])
                os._exit(status if status >= 0 else 128 - status)
