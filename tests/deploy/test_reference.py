import re

import pytest
import yaml

from autoslo_runtime.settings import load_settings
from autoslo_runtime.telemetry import metrics
from autoslo_runtime.telemetry.instruments import Instrument
from scripts.generate_reference import generated
from tests.support.chart import CHART, ROOT, render


def test_the_config_reference_and_the_values_schema_are_current():
    stale = [path.name for path, content in generated().items() if path.read_text() != content]
    assert not stale, "Run `make reference`."


def test_the_references_example_is_a_valid_config(tmp_path):
    example = re.search(r"```yaml\n(.*?)```", (ROOT / "docs/config.md").read_text(), re.DOTALL)
    (path := tmp_path / "autoslo.yaml").write_text(example[1])
    assert load_settings(path, {}).slo.classes == {"dashboard": 2}


def test_every_metric_and_alert_is_documented():
    names = [metric.name for metric in vars(metrics).values() if isinstance(metric, Instrument)]
    names += re.findall(r"alert: (\w+)", (CHART / "files/alerts.yaml").read_text())
    guide = (ROOT / "docs/operations.md").read_text()
    assert [name for name in names if f"`{name}`" not in guide] == []


@pytest.mark.parametrize("page", ["install.md", "operations.md", "security.md"])
def test_the_guides_values_install(page, tmp_path):
    examples = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    assert examples
    for example in examples:
        files = render(yaml.safe_load(example)).files
        (path := tmp_path / "autoslo.yaml").write_text(files["autoslo.yaml"])
        assert load_settings(path, {}).warehouse.provider == "static"
