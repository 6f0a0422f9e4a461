"""Lets a command clear up after SIGTERM or a closed terminal, as it does after Ctrl-C."""

import signal


def interrupt_on_signal() -> list[int]:
    """Returns the signals received. Only the first interrupts, so the clearing up is not cut."""
    received: list[int] = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    signal.signal(signal.SIGTERM, interrupt)
    # `nohup` asks to outlive the terminal.
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
        signal.signal(signal.SIGHUP, interrupt)
    return received
