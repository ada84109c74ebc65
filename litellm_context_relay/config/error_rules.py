"""The `errors` setting: the operator's own rules for what a provider's error means."""

from typing import Annotated, Literal, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict

from litellm_context_relay.config import values
from litellm_context_relay.config.names import build, named
from litellm_context_relay.core.errors import ConfigError

Meaning = Literal["spent", "rate_limit", "credentials", "overflow", "server", "request"]


def _plain(text: str) -> str:
    return " ".join(text.casefold().split())


class ErrorRule(BaseModel):
    """An error that holds the text `match`, and has the HTTP `status` if one is given, is taken for `means`."""

    model_config = ConfigDict(frozen=True)

    match: Annotated[str, BeforeValidator(values.phrase), AfterValidator(_plain)]
    """Case-folded, with single spaces."""
    status: Annotated[int | None, BeforeValidator(values.http_status)] = None
    means: Annotated[Meaning, BeforeValidator(values.choice(*get_args(Meaning)))]

    def matches(self, text: str, status: int | None) -> bool:
        return self.status in (None, status) and self.match in _plain(text)


def read_error_rules(raw: object, where: str) -> tuple[ErrorRule, ...]:
    """Reads a list of rules, or one rule without a list."""
    rules = []
    for number, item in enumerate(values.listed(raw), 1):
        place = f"{where}, rule {number}"
        typed = named(item, ErrorRule.model_fields, place)
        if not typed.keys() >= {"match", "means"}:
            raise ConfigError(f"{place} needs match and means, as in {{match: balance is empty, means: spent}}")
        rules.append(build(ErrorRule, typed, place))
    return tuple(rules)
