import queue
import weakref

import autoslo
from autoslo._renewer import Renewer


class Owner:
    def __init__(self):
        self.renewed, self.renewer = queue.SimpleQueue(), Renewer(self.renew)

    def renew(self, placement_id):
        self.renewed.put(placement_id)


def test_a_short_lease_is_renewed_while_the_thread_waits_for_a_long_one():
    owner = Owner()
    owner.renewer.add("long", 3600)
    for name in ("first", "second"):
        owner.renewer.add(name, 0.03)
        while (renewed := owner.renewed.get(timeout=60)) != name:
            assert renewed != "long"
        owner.renewer.remove(name)
    owner.renewer.close()


def test_the_thread_ends_with_the_last_placement_and_comes_back_for_the_next():
    owner = Owner()
    owner.renewer.add("long", 3600)
    thread = owner.renewer._thread
    owner.renewer.close()
    thread.join(60)
    assert not thread.is_alive()
    owner.renewer.add("short", 0.03)
    assert owner.renewed.get(timeout=60) == "short"
    owner.renewer.close()


def test_a_connection_that_is_dropped_is_freed_at_once():
    connection = weakref.ref(autoslo.connect("127.0.0.1:1"))
    assert connection() is None
