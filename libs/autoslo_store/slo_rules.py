"""The `slo` section that an operator has applied in place of the config's."""

from autoslo_runtime.settings.slo import SloSettings
from autoslo_store import documents
from autoslo_store.connection import Store


def write_slo_rules(store: Store, rules: SloSettings | None) -> None:
    """None goes back to the config."""
    key = store.key("slo")
    if rules is None:
        store.redis.delete(key)
    else:
        text = rules.model_dump_json(exclude_none=True)
        store.redis.hset(key, mapping={"applied_s": store.now_s(), "rules": text})


class SloRules:
    """The rules in force. They can be a megabyte, so they are read only when they change."""

    def __init__(self, store: Store, configured: SloSettings) -> None:
        self.current = self._configured = configured
        self._store = store
        self._applied_s: bytes | None = None

    @property
    def is_applied(self) -> bool:
        return self._applied_s is not None

    def refresh(self) -> SloSettings:
        key = self._store.key("slo")
        if self._store.redis.hget(key, "applied_s") != self._applied_s:
            applied_s, text = self._store.redis.hmget(key, "applied_s", "rules")
            self.current = documents.load(SloSettings, text) if text else self._configured
            self._applied_s = applied_s
        return self.current
