"""The settings of an experiment, as its file gives them."""

import datetime as dt
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Annotated, Any, Literal, Self, TypeVar
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic_core import PydanticCustomError

from interference_pipeline import choices
from interference_pipeline.errors import InputError, suggest
from interference_pipeline.record import omitted_if


def _day(value: object) -> object:
    try:
        return dt.date.fromisoformat(value) if isinstance(value, str) else value
    except ValueError:
        raise ValueError(f"{value!r} is not a date. Write it as 2026-03-02") from None


def _listed(given: object) -> object:
    return given if isinstance(given, list) else [given]


Day = Annotated[
    dt.date, BeforeValidator(_day), Field(gt=dt.date(1900, 1, 1), lt=dt.date(3000, 1, 1))
]
Share = Annotated[float, Field(gt=0, lt=1)]
ShareOrAll = Annotated[float, Field(gt=0, le=1)]
Labels = Annotated[list[str], BeforeValidator(_listed)]
NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
OBJECT_STORES = ("s3://", "gs://")
NO_MARKET_ON_SPARK = (
    "A two-sided log (`graph.via`) cannot run on Spark: its clusters must balance volume, which "
    "needs the whole log in one machine's memory. Use `engine: local`."
)
NO_MARKET_BY_RELDG = (
    "reLDG balances counts alone, and the clusters of a two-sided log (`graph.via`) must balance "
    "volume too. Leave `method` out."
)


def experiment_name(name: str) -> str:
    if not NAME.fullmatch(name):
        raise InputError(
            f"{name!r} cannot name an experiment. Give the name of its file without the folder or "
            "`.yaml`: up to 64 letters, digits, `_` and `-`."
        )
    return name


ExperimentName = Annotated[str, AfterValidator(experiment_name)]


def variable_name(name: str) -> str:
    """What is no name may be the secret itself, so it is not repeated."""
    if not re.fullmatch(r"[A-Za-z_]\w*", name):
        raise InputError(
            "Give the name of an environment variable, such as WAREHOUSE_URL, and not the URL "
            "that it holds."
        )
    return name


def _as_text(given: object) -> object:
    """From Python or Dagster, a value under `where` may come as a number or a date."""
    if isinstance(given, Mapping):
        return {str(key): _as_text(value) for key, value in given.items()}
    if given is None:
        raise ValueError('a value is missing. For a blank, write ""')
    if isinstance(given, list | tuple):
        return [_as_text(value) for value in given]
    return str(given) if isinstance(given, int | float | dt.date) else given


class Settings(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        """Suggests the nearest key, and reads a key with nothing after it as left out."""
        if not isinstance(given, Mapping):
            return given
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in given:
            if key not in known:
                details = {"key": str(key), "cure": suggest(str(key), known)}
                raise PydanticCustomError("unknown_key", "unknown key '{key}'. {cure}", details)
        return {key: value for key, value in given.items() if value is not None}


def _mapping_as(model: type[Settings]) -> BeforeValidator:
    """For a setting with a short and a long form, so that an error speaks of the form given."""
    return BeforeValidator(
        lambda given: model.model_validate(given) if isinstance(given, Mapping) else given
    )


def bound_of(text: str) -> Decimal | dt.date:
    """The number or the date that a `min` or a `max` spells."""
    with suppress(ValueError, ArithmeticError):
        if re.fullmatch(r"\d{4}-\d\d-\d\d", text):
            return dt.date.fromisoformat(text)
        if abs(number := Decimal(text)) < 10**38:
            return number
    raise ValueError(f"{text!r} is no number or date. Write it as 1500.5 or as 2026-03-02")


class Condition(Settings):
    """What `where` asks of a column, other than a list of values."""

    model_config = ConfigDict(serialize_by_alias=True)

    excluded: Labels = Field(default=[], alias="not", exclude_if=lambda values: not values)
    min: str | None = omitted_if(None)
    max: str | None = omitted_if(None)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        bounds = [bound_of(text) for text in (self.min, self.max) if text is not None]
        if not (bounds or self.excluded):
            raise ValueError("give `not`, `min` or `max`, as in {min: 1, max: 99}")
        if len({type(bound) for bound in bounds}) > 1:
            raise ValueError("`min` and `max` must both be numbers, or both be dates")
        if bounds != sorted(bounds):
            raise ValueError(f"`min` ({self.min}) is above `max` ({self.max}). Swap them")
        return self


Wanted = Annotated[
    str | Annotated[list[str], Field(min_length=1)] | Condition, _mapping_as(Condition)
]
Where = Annotated[dict[str, Wanted], BeforeValidator(_as_text)]
"""By column: the value or values that a row must have, or another condition on it."""


class Source(Settings):
    """Where a table is. The other settings are needed only where the file leaves doubt."""

    path: str = omitted_if("")
    connection_env: Annotated[str, AfterValidator(variable_name)] | None = omitted_if(None)
    format: choices.Format | None = None
    table: str | None = None
    query: str | None = omitted_if(None)
    where: Where = omitted_if({})
    sheet: str | None = None
    encoding: str | None = None
    delimiter: Literal["comma", "semicolon", "tab", "pipe", "space"] | None = None
    header: bool | None = None
    skip_lines: int = Field(default=0, ge=0, le=1000)
    comments: bool = True
    decimal: Literal["point", "comma"] | None = None
    ids: Literal["text", "integer"] | None = None
    quotes: choices.Quotes | None = omitted_if(None)
    nulls: list[str] | None = omitted_if(None)

    @model_validator(mode="before")
    @classmethod
    def _bare_path(cls, given: Any) -> Any:
        return {"path": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if bool(self.path) == bool(self.connection_env):
            raise ValueError("give either `path` or, for a database, `connection_env`")
        if self.connection_env and bool(self.table) == bool(self.query):
            raise ValueError("`connection_env` needs either `table` or `query`")
        if self.path and self.query:
            raise ValueError("`query` is for a database. Give `connection_env` in place of `path`")
        return self

    @field_validator("path")
    @classmethod
    def _no_secret(cls, path: str) -> str:
        """A path is stored and shown, so these messages do not repeat it."""
        if re.match(r"\w[\w+]+://", path) and not path.startswith(OBJECT_STORES):
            raise ValueError(
                "only s3:// and gs:// URLs are paths. Put a database's URL in an environment "
                "variable, and name that under `connection_env`"
            )
        if re.match(r"(s3|gs)://(/|$|[^/]*[*[])", path):
            raise ValueError("this URL names no bucket. Write it as s3://BUCKET/KEY")
        if re.match(r"(s3|gs)://([^/]*[:@]|.*\?\w+=)", path):
            raise ValueError(
                "take the keys and options out of this URL: set them in the environment"
            )
        return path

    @field_validator("delimiter", mode="before")
    @classmethod
    def _named_delimiter(cls, given: object) -> object:
        names = {",": "comma", ";": "semicolon", "\t": "tab", "|": "pipe", " ": "space"}
        return names.get(str(given), given)

    @field_validator("nulls", mode="before")
    @classmethod
    def _listed_nulls(cls, given: object) -> object:
        """On the command line a list is one word: NULL,NA or [NULL, NA] or []."""
        if not isinstance(given, str):
            return given
        marks = given.removeprefix("[").removesuffix("]").split(",")
        return [mark.strip(" '\"") for mark in marks if mark.strip()]

    @property
    def name(self) -> str:
        """For messages."""
        rows = f"table {self.table}" if self.table else "the query"
        return self.path or f"${self.connection_env}, {rows}"


class UnitsSource(Source):
    unit: str | None = None


class ClustersSource(UnitsSource):
    cluster: str | None = None


class DatedSource(Source):
    """How the days of a table's rows are read."""

    date_order: Literal["day_first", "month_first"] | None = None
    timezone: str = "UTC"
    naive_timestamps: Literal["utc", "local"] | None = None

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            return ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r} is not a time zone. Name one as Europe/Paris") from None


Dated = TypeVar("Dated", bound=DatedSource)


class GraphSource(DatedSource):
    source: str | None = None
    target: str | None = None
    via: str | None = omitted_if(None)
    weight: str | None = None
    eligible: UnitsSource | None = None
    date: str | None = omitted_if(None)
    days: Annotated[int, Field(ge=1, le=36500)] | None = omitted_if(None)
    repeats: Literal["drop", "count"] | None = omitted_if(None)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.via and (self.target or not self.source):
            raise ValueError(
                "`via` takes the place of `target`, and needs `source`: the column of the side "
                "that is randomized, as in `source: listing_id` and `via: buyer_id`"
            )
        if self.days and not self.date:
            raise ValueError("`days` needs `date`, the column that says when a row happened")
        if self.repeats and self.weight:
            raise ValueError("with `weight`, a pair's rows add up their weights. Remove `repeats`")
        return self


class ActivitySource(DatedSource):
    unit: str = "unit_id"
    date: str = "date"
    event_id: Labels | None = omitted_if(None)


class ExposureSource(DatedSource):
    unit: str = "unit_id"
    date: str | None = omitted_if(None)
    variant: str = "variant"
    treatment: Labels = ["treatment"]
    control: Labels = ["control"]

    @model_validator(mode="after")
    def _distinct_labels(self) -> Self:
        if both := {s.lower() for s in self.treatment} & {s.lower() for s in self.control}:
            raise ValueError(f"{both.pop()!r} is listed as both treatment and control")
        return self


class Denominator(Settings):
    """A ratio's denominator, where it is not aggregated or filtered as the numerator is."""

    column: str
    aggregate: choices.Aggregate = "daily_mean"
    where: Where | None = omitted_if(None)


class Metric(Settings):
    column: str
    per: Annotated[str | Denominator | None, _mapping_as(Denominator)] = None
    aggregate: choices.Aggregate = "daily_mean"
    cap: Annotated[float, Field(ge=0.5, lt=1)] | None = None
    floor: Annotated[float, Field(gt=0, lt=0.5)] | None = omitted_if(None)
    unit: str | None = omitted_if(None)
    where: Where = omitted_if({})
    blank: choices.MetricBlank | None = omitted_if(None)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.blank == "unmeasured" and not self.per and self.aggregate != "daily_mean":
            raise ValueError(
                f"`aggregate: {self.aggregate}` passes over blanks already, and has no "
                "denominator to take them out of. Remove `blank`, or add `per`"
            )
        return self


class Design(Settings):
    clusters: int | Literal["auto"] = "auto"
    clusters_file: ClustersSource | None = None
    method: choices.ClusteringMethod | None = None
    effort: choices.Effort = "normal"
    leniency: float = Field(default=0.01, ge=0, le=0.5)
    strata: Annotated[int, Field(ge=1)] | None = None
    sample: ShareOrAll = 1.0
    unit_arm: float = Field(default=0.5, ge=0, le=1)
    unit_sample: ShareOrAll = 1.0
    treated: Share = 0.5
    randomization: choices.Randomization = "complete"
    follows: ExperimentName | None = omitted_if(None)
    apart_from: Annotated[list[ExperimentName], BeforeValidator(_listed)] = omitted_if([])

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.clusters_file and (self.clusters != "auto" or self.method):
            raise ValueError("`clusters_file` gives the clusters. Remove `clusters` and `method`")
        if self.unit_arm == 0 and self.unit_sample < 1:
            raise ValueError("`unit_arm: 0` leaves no unit arm to thin. Remove `unit_sample`")
        if self.follows in self.apart_from:
            raise ValueError(
                f"it cannot both follow {self.follows} and be apart from it. Choose one"
            )
        return self

    @property
    def has_one_arm(self) -> bool:
        return self.unit_arm in (0, 1)

    @property
    def lenders(self) -> list[str]:
        """The experiments that it names. Its graph and clusters are the first one's."""
        return [self.follows, *self.apart_from] if self.follows else self.apart_from


class Analysis(Settings):
    method: choices.Method = "robust"
    adjust: choices.Adjustment = "regression"
    alpha: float = Field(default=0.05, gt=0, le=0.5)
    test: choices.Test = "delta"
    rule: choices.Rule = "p_value"
    redraws: Annotated[int, Field(ge=0, le=1_000_000)] | None = None
    tolerance: Annotated[float, Field(gt=0)] | None = None


class Experiment(Settings):
    description: str | None = omitted_if(None)
    owner: str | None = omitted_if(None)
    graph: GraphSource
    activity: ActivitySource | None = None
    exposures: ExposureSource | None = None
    metrics: dict[Annotated[str, Field(min_length=1, max_length=100)], Metric] = {}
    start: Day
    end: Day
    baseline_days: Annotated[int, Field(ge=1, le=3650)] | None = None
    as_of: Day | None = None
    known_gaps: list[Day] = []
    settle_days: int = Field(default=1, ge=0, le=365)
    seed: int | None = None
    engine: Literal["local", "spark"] = "local"
    design: Design = Design()
    analysis: Analysis = Analysis()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 1 <= self.days <= 3650:
            raise ValueError(
                f"`end` ({self.end}) must be 0 to 3,649 days after `start` ({self.start})"
            )
        if self.as_of and self.as_of >= self.start:
            raise ValueError(f"`as_of` ({self.as_of}) must be before `start` ({self.start})")
        if self.graph.via and self.engine == "spark":
            raise ValueError(NO_MARKET_ON_SPARK)
        if self.graph.via and self.design.method == "reldg":
            raise ValueError(NO_MARKET_BY_RELDG)
        if self.activity and not self.metrics:
            raise ValueError("`activity` needs `metrics`, such as `sessions: {column: sessions}`")
        return self

    @property
    def days(self) -> int:
        return (self.end - self.start).days + 1

    def dated(self, source: Dated) -> Dated:
        """The source, with its dates read as the activity's are unless it says otherwise."""
        shared = {"date_order", "timezone", "naive_timestamps"} - source.model_fields_set
        if not self.activity:
            return source
        return source.model_copy(update={key: getattr(self.activity, key) for key in shared})

    @property
    def primary(self) -> str | None:
        return next(iter(self.metrics), None)


class Spark(Settings):
    """The home's spark.yaml."""

    master: str = "local[*]"
    settings: dict[str, str] = {}


Model = TypeVar("Model", bound=Settings)


def validated(
    model: type[Model], given: object, place: Callable[[list[str]], str] | None = None
) -> Model:
    """The settings, or an error that names each wrong key, and its `place` given its path."""
    try:
        return model.model_validate(given)
    except ValidationError as error:
        problems: dict[str, str] = {}
        for issue in error.errors():
            path = [str(p) for p in issue["loc"] if p not in ("int", "str") and "[" not in str(p)]
            unknown = [issue["ctx"]["key"]] if issue["type"] == "unknown_key" else []
            parts = place and place(path + unknown), ".".join(path), _explain(issue)
            problems.setdefault(".".join(path), ": ".join(part for part in parts if part))
        raise InputError("\n".join(problems.values())) from None


def _explain(issue: Mapping[str, Any]) -> str:
    if issue["type"] == "unknown_key":
        return str(issue["msg"])
    if issue["type"] == "missing":
        return "this key is required. Add it."
    if issue["type"] in {"model_type", "dict_type"}:
        return "expected `key: value` entries here."
    if issue["type"] == "value_error":
        text = str(issue["ctx"]["error"])
        return text if text.endswith((".", "?")) else f"{text}."
    return f"{issue['msg'].replace('Input should', 'must')}, not {str(issue['input'])[:60]!r}."
