"""The [pool] table of a config. None stands for a key that was not given."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from bcdf.errors import InputError
from bcdf.model import FormatSection, Location, Section

Share = Annotated[float, Field(ge=0, le=1)]
ShareUnit = Literal["fraction", "percent"]
Notches = Literal["interpolate", "letter"]
WhereValue = str | bool | int | float

RATING_FACTOR = "rating_factor"  # the column that is built from the ratings


def _header_or_false(header: str | bool) -> str | bool:
    if header is True:
        raise InputError("give the column's header, or false to leave it unread.")
    return header


def _positive_years(headers: dict[str, float]) -> dict[str, float]:
    if not headers or min(headers.values()) <= 0 or len(set(headers.values())) < len(headers):
        raise InputError('give each header its own tenor in years, as in { "3Y" = 3, "5Y" = 5 }.')
    return headers


def _table_or_defaults(table: object) -> object:
    """The configs in earlier results have None for a table that was not given."""
    return {} if table is None else table


OptionalHeader = Annotated[str | bool, AfterValidator(_header_or_false)]
Tenors = Annotated[dict[str, float], AfterValidator(_positive_years)]


class ColumnsSection(Section):
    """The pool file's own headers, where they are not usual ones."""

    name: str | None = None
    spread_bp: str | None = None
    recovery: str | None = None
    lgd: str | None = None
    rating: str | None = None
    weight: str | None = None
    obligor: OptionalHeader | None = None
    upfront: OptionalHeader | None = None
    sector: OptionalHeader | None = None
    max_weight: OptionalHeader | None = None
    loading: OptionalHeader | None = None
    sector_loading: OptionalHeader | None = None
    spreads: Tenors | None = None
    probabilities: Tenors | None = None


class UnitsSection(Section):
    """The units of numbers that carry no sign of their own."""

    spreads: Literal["bp", "percent", "fraction"] | None = None
    upfront: Literal["bp", "percent", "fraction"] | None = None
    recovery: ShareUnit | None = None
    probabilities: ShareUnit | None = None
    max_weight: ShareUnit | None = None
    weight: Literal["fraction", "percent", "amount"] | None = None


class RatingsSection(Section):
    """A table of cumulative default rates by rating and horizon, and how to read a notch that it lacks."""

    file: Location | None = None  # None for the built-in table
    format: FormatSection = FormatSection()
    unit: ShareUnit | None = None
    notches: Notches = "interpolate"

    @model_validator(mode="after")
    def _every_key_is_used(self) -> Self:
        if self.file is None and (self.unit or self.format != FormatSection()):
            key = "unit" if self.unit else "format"
            raise InputError(f"pool.ratings.{key} is used only with pool.ratings.file.")
        return self


class RuleSection(Section):
    """Bounds on the total weight, or on a column's weighted `average`, of the names that `where` picks."""

    average: str | None = None
    where: dict[str, WhereValue | Annotated[list[WhereValue], Field(min_length=1)]] = Field(
        default_factory=dict
    )
    each: str | None = None
    min: float | None = None
    max: float | None = None

    @model_validator(mode="after")
    def _is_a_rule(self) -> Self:
        if self.min is None and self.max is None:
            raise InputError("a rule needs min, max or both.")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise InputError(f"its min of {self.min:g} is above its max of {self.max:g}.")
        if self.average is None:
            if not self.where and self.each is None:
                raise InputError("a rule needs average, where or each. All the weights together sum to 1.")
            for bound in (self.min, self.max):
                if bound is not None and not 0 <= bound <= 1:
                    raise InputError(
                        f"a total weight is a fraction from 0 to 1, such as 0.075, not {bound:g}."
                    )
        return self


class PoolSection(Section):
    file: Location
    format: FormatSection = FormatSection()
    columns: ColumnsSection = ColumnsSection()
    units: UnitsSection = UnitsSection()
    drop_unquoted: bool = False
    recovery: Share | None = None
    upfront_years: float | None = Field(default=None, gt=0, le=100)
    default_multiplier: float = Field(default=1.0, gt=0)
    recovery_multiplier: float = Field(default=1.0, ge=0)

    min_income_bp: float | None = Field(default=None, ge=0)
    max_expected_loss: Share | None = None
    max_turnover: Share | None = None
    max_weight: float = Field(default=1.0, gt=0, le=1)
    caps: dict[str, Share] = Field(default_factory=dict)
    min_position: Share | None = None
    max_names: int | None = Field(default=None, ge=1)
    max_sector_weight: float | None = Field(default=None, gt=0, le=1)
    sector_caps: dict[str, Share] = Field(default_factory=dict)
    rules: dict[str, RuleSection] = Field(default_factory=dict)
    fixed: Literal["equal", "column"] | None = None
    holdings: Literal["column"] | None = None

    curves: Literal["spread", "term_structure", "probabilities", "ratings"] = "spread"
    curve_interest_rate: float | None = Field(default=None, gt=-1, lt=1)
    floor_hazards: bool = False
    ratings: Annotated[RatingsSection, BeforeValidator(_table_or_defaults)] = RatingsSection()

    def other_curve_rate(self, interest_rate: float) -> str | None:
        """A sentence, if the curves are bootstrapped at another rate than the tranches are priced at."""
        own = self.curve_interest_rate or 0.0
        if self.curves != "term_structure" or own == interest_rate:
            return None
        return (
            f"The default curves are bootstrapped at {100 * own:.4g}% interest, and the tranches are priced "
            f"at {100 * interest_rate:.4g}%. For one rate, set pool.curve_interest_rate = {interest_rate!r}."
        )

    @property
    def caps_sectors(self) -> bool:
        return bool(self.sector_caps) or self.max_sector_weight is not None

    @model_validator(mode="after")
    def _every_key_is_used(self) -> Self:
        columns, units = self.columns, self.units
        needs: dict[tuple[str, str], dict[str, object]] = {
            ("curves", "term_structure"): {
                "columns.spreads": columns.spreads,
                "curve_interest_rate": self.curve_interest_rate,
                "floor_hazards": self.floor_hazards or None,
            },
            ("curves", "probabilities"): {
                "columns.probabilities": columns.probabilities,
                "units.probabilities": units.probabilities,
            },
        }
        if not self.rules:
            needs["curves", "ratings"] = {"columns.rating": columns.rating}
        if self.holdings is None:
            needs["fixed", "column"] = {"columns.weight": columns.weight, "units.weight": units.weight}
        for (setting, choice), keys in needs.items():
            for key, value in keys.items():
                if value is not None and getattr(self, setting) != choice:
                    raise InputError(f'pool.{key} is used only with pool.{setting} = "{choice}".')
        if columns.recovery and columns.lgd:
            raise InputError("give pool.columns.recovery or pool.columns.lgd, not both.")
        given = {
            "columns.recovery": columns.recovery,
            "columns.lgd": columns.lgd,
            "units.recovery": units.recovery,
        }
        for key, value in given.items():
            if value and self.recovery is not None:
                raise InputError(f"pool.recovery applies to every name, so pool.{key} has no use.")
        if columns.upfront is False and (units.upfront or self.upfront_years):
            key = "units.upfront" if units.upfront else "upfront_years"
            raise InputError(
                f"pool.{key} has no use, as pool.columns.upfront = false leaves upfronts unread."
            )
        for name in self.rules:
            if "." in name or not name:
                raise InputError(f"pool.rules: a rule needs a name with no dot in it, not {name!r}.")
        if self.caps_sectors and columns.sector is False:
            raise InputError("sector caps need the sectors that pool.columns.sector = false leaves unread.")
        return self
