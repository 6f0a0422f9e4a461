"""What the stand-in is held to: botocore's service model, and the guide's IAM policies."""

import functools
import json
import re
from pathlib import Path

import botocore.session
from botocore.validate import ParamValidator

GUIDE = Path(__file__).parents[3] / "docs" / "redshift.md"
AUTOSCALER, ROUTER = "autoslo-autoscaler", "autoslo-router"
# Any AWS service may give these, whatever its model says.
_COMMON_ERRORS = {"AccessDeniedException", "ExpiredTokenException", "ThrottlingException"}


def guide_blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", GUIDE.read_text(), re.DOTALL)


def documented_policies():
    return dict(zip((AUTOSCALER, ROUTER), map(json.loads, guide_blocks("json")), strict=True))


def allows(policy, operation, arn, request_tags, resource_tags):
    context = {f"aws:RequestTag/{key}": value for key, value in request_tags.items()}
    context |= {f"aws:ResourceTag/{key}": value for key, value in resource_tags.items()}
    effects = {
        statement["Effect"]
        for statement in policy["Statement"]
        if f"redshift-serverless:{operation}" in statement["Action"]
        if statement["Resource"] == "*" or arn in statement["Resource"]
        if statement.get("Condition", {}).get("StringEquals", {}).items() <= context.items()
    }
    return effects == {"Allow"}


@functools.cache
def _model():
    return botocore.session.get_session().get_service_model("redshift-serverless")


def check_request(operation, request):
    _check(request, _model().operation_model(operation).input_shape)


def check_reply(operation, reply):
    _check(reply, _model().operation_model(operation).output_shape)


def check_error(operation, code):
    modelled = {shape.name for shape in _model().operation_model(operation).error_shapes}
    assert code in modelled | _COMMON_ERRORS, f"{operation} never raises {code}"


def _check(value, shape):
    report = ParamValidator().validate(value, shape)
    assert not report.has_errors(), report.generate_report()
    _check_bounds(value, shape)


def _check_bounds(value, shape):
    """botocore's validator leaves out maxima, patterns and enumerations."""
    rules = shape.metadata
    if "max" in rules:
        assert (value if isinstance(value, int) else len(value)) <= rules["max"], shape.name
    if "pattern" in rules:
        assert re.fullmatch(rules["pattern"], value), f"{shape.name}: {value}"
    if "enum" in rules:
        assert value in rules["enum"], f"{shape.name}: {value}"
    if shape.type_name == "structure":
        for key, member in value.items():
            _check_bounds(member, shape.members[key])
    elif shape.type_name == "list":
        for member in value:
            _check_bounds(member, shape.member)
