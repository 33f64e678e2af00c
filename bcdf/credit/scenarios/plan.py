"""Where a pool's default scenarios come from: a copula or a file, and then the stress."""

import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bcdf import files
from bcdf.credit.pool.default_probabilities import curve_inputs, default_probabilities
from bcdf.credit.pool.pool import Pool
from bcdf.credit.pool.reader import by_label
from bcdf.credit.scenarios import stored
from bcdf.credit.scenarios.config import USUAL_MAX_COUNT, CopulaSection, ScenariosSection
from bcdf.credit.scenarios.copula import MIXTURE_LOADING, Copula, Floats
from bcdf.credit.scenarios.defaults import Defaults, Stress, simulated
from bcdf.credit.scenarios.stored import ScenarioFile, StoreLabel, Timeline, TimeReading
from bcdf.engine.base import Engine
from bcdf.errors import InputError
from bcdf.events import Emit, Notice, ignore
from bcdf.scenarios.importing import recording
from bcdf.scenarios.layout import Chunk
from bcdf.scenarios.store import Store
from bcdf.scenarios.tables import TableOptions
from bcdf.scenarios.tables.labels import spelling_key
from bcdf.scenarios.writer import check_free

if TYPE_CHECKING:
    from bcdf.credit.scenarios.tail_sampling import TailSampler


FIRST_COUNT = 16_384  # of a sample that scenarios.accuracy grows


@dataclass(frozen=True, eq=False)
class ScenarioPlan:
    """It has a copula, a file, or both where the file is a store that this copula wrote."""

    pool: Pool
    section: ScenariosSection
    copula: Copula | None
    file: ScenarioFile | None
    limits: tuple[float, ...] = ()  # the tail probabilities that tail sampling is tuned for

    def tuned_for(self, limits: Iterable[float | None]) -> "ScenarioPlan":
        """The plan for a deal with these limits. A store keeps the tuning that it was drawn with."""
        return self if self.file else replace(self, limits=tuple(filter(None, limits)))

    @property
    def periods(self) -> int:
        return self.section.periods

    @property
    def period_years(self) -> float:
        return 1 / self.section.periods_per_year

    @property
    def max_count(self) -> int:
        return self.section.count or self.section.max_count or USUAL_MAX_COUNT

    @property
    def first_count(self) -> int:
        """The size of a simulated sample, until scenarios.accuracy grows it."""
        return self.section.count or min(FIRST_COUNT, self.max_count)

    @property
    def recipe(self) -> str:
        """A digest of all that determines the scenarios."""
        if self.sampler is not None and (accuracy := self.section.accuracy) is not None:
            return files.json_digest([self.sampler.digest, self.section.seed or 0, accuracy, self.max_count])
        drawn = self.file.recipe if self.file and not self.copula else self._sample().digest
        if self.stress is None or self.sampler:
            return drawn
        return files.json_digest([drawn, self.stress.identity])

    @property
    def inputs(self) -> dict[str, str]:
        digests = {"pool.file": self.pool.digest}
        if self.pool.section.ratings.file is not None:
            digests["pool.ratings.file"] = self.pool.rating_table.digest
        if self.file is not None:
            digests["scenarios.file"] = self.file.digest
        return digests

    @property
    def stress(self) -> Stress | None:
        if (given := self.section.stress) is None:
            return None
        names, by_period = self.pool.names, given.by_period or self.periods
        lead_rows = None if self.pool.obligors is None else tuple(self.pool.lead_rows.tolist())
        return Stress(names, given.scenarios, given.default_rate, by_period, given.probability, lead_rows)

    @cached_property
    def sampler(self) -> "TailSampler | None":
        """None unless the config asks for tail sampling."""
        if self.copula is None or not self.section.tail:
            return None
        from bcdf.credit.scenarios.tail_sampling import TailSampler  # Numba is slow to import
        from bcdf.credit.scenarios.tail_tuning import Targets

        if (stress := self.stress) is not None and stress.scenarios is not None:
            stress = replace(stress, scenarios=None, probability=stress.scenarios / self.first_count)
        return TailSampler(self.copula, Targets.of(self.copula, self.limits), stress)

    def prepare(
        self, stores_folder: str, engine: Engine, emit: Emit = ignore, count: int | None = None
    ) -> Defaults:
        """The scenarios, from a store. One that has to be written goes under `stores_folder`, once.

        `count` is the size to which scenarios.accuracy has grown the sample. Except in tail scenarios, the
        stress is applied as chunks are read, so configs that differ only in it share a store.
        """
        if self.file is not None:
            defaults = self.file.defaults(stores_folder, emit)
            self.file.check(defaults, engine, emit)
            return self._stressed(defaults, emit)
        sample = self._sample(count)
        location = stored.store_under(stores_folder, sample.digest)
        label = self._label(sample.digest, stressed=self.sampler is not None)
        store = Store.find(location) or stored.write_simulated(sample, location, label, engine, emit)
        return self._stressed(stored.open_defaults(store, _reading(location, self.pool, self.section)), emit)

    def write(self, location: str, engine: Engine, emit: Emit = ignore) -> Store:
        """Write the scenarios as a store of default periods, with the stress in them."""
        if self.section.accuracy is not None:
            raise InputError(
                "With scenarios.accuracy only a run can find the number of scenarios, and it keeps them in "
                'its folder. To write a store, give scenarios.count and scenarios.sampling = "tail" instead.'
            )
        label = self._label(self.recipe, stressed=True)
        if self.file is None:
            defaults = self._stressed(self._sample(), emit)
            return stored.write_simulated(defaults, location, label, engine, emit)
        check_free(files.absolute(location))
        with tempfile.TemporaryDirectory(prefix="bcdf-") as folder:
            notices: list[tuple[str, bool]] = []
            defaults = self.file.defaults(folder, recording(notices, self.file.location, emit))
            defaults = self._stressed(defaults, emit)
            chunks = (Chunk(first, *defaults.read(index)) for index, first in enumerate(defaults.first_rows))
            return stored.write_chunks(chunks, location, label, emit, notices)

    def fresh(self, seed: int, count: int, stream: int = 0) -> Defaults:
        """Scenarios that are drawn as they are read, independent of the prepared ones whatever the seed.

        Each `stream` is independent of the others too. The stress has the same probability. Tail scenarios
        come in equal replicates, so their count may be rounded up.
        """
        if self.copula is None:
            raise InputError(
                "The scenarios come from scenarios.file, so there is no model to draw fresh ones from. "
                "Give a second file of scenarios, or simulate them with scenarios.count."
            )
        if count < 1 or seed < 0:
            raise InputError(
                f"Fresh scenarios need a count from 1 and a seed from 0, not {count} and {seed}."
            )
        if self.sampler is not None:
            return self.sampler.fresh(int(seed), int(count), int(stream))
        stress = self.stress and self.stress.scaled(self.first_count, int(count))
        return simulated(self.copula, int(seed), int(count), int(stream)).stressed(stress, f"{seed} {stream}")

    def from_file(
        self,
        location: str,
        stores_folder: str,
        engine: Engine,
        emit: Emit = ignore,
        *,
        options: TableOptions | None = None,
        zero_means_survival: bool | None = None,
    ) -> Defaults:
        """The scenarios of a second table or store, as they are: with no stress added.

        The options come from a command line, and messages name them so. 0 means what it does in the config.
        """
        reading = replace(_reading(location, self.pool, self.section), zero_key="--zero-means-survival")
        if zero_means_survival is not None:
            reading = replace(reading, zero_means_survival=zero_means_survival)
        file = ScenarioFile.open(location, reading, options or TableOptions(), "--")
        defaults = file.defaults(stores_folder, emit)
        file.check(defaults, engine, emit)
        return defaults

    def _label(self, recipe: str, stressed: bool) -> StoreLabel:
        """For a new store. One that is copied from another keeps what that says of its stress and tuning."""
        stress = self.section.stress.record if self.section.stress and stressed else None
        tuned_for = None if self.sampler is None else self.sampler.targets.limits
        label = StoreLabel(self.pool.names, _timeline(self.section), recipe, stress, tuned_for)
        if self.file is None or (source := self.file.label) is None:
            return label
        return replace(label, stress=stress or source.stress, tuned_for=source.tuned_for)

    def _sample(self, count: int | None = None) -> Defaults:
        assert self.copula is not None
        seed, count = self.section.seed or 0, count or self.first_count
        return self.sampler.sample(seed, count) if self.sampler else simulated(self.copula, seed, count, None)

    def _stressed(self, defaults: Defaults, emit: Emit) -> Defaults:
        stress, label = self.stress, self.file.label if self.file else None
        if stress is None or (label and label.stress):
            return defaults
        what = f"Stress: at least {stress.defaults} of {stress.obligors} "
        what += f"{'obligors' if stress.lead_rows else 'names'} default by period {stress.by_period}"
        if self.sampler is not None and self.sampler.stress is not None:  # it is in the scenarios already
            emit(Notice(f"{what}, with a total probability of {self.sampler.stress.probability:.4g}."))
            return defaults
        _check_stress(self.section, defaults.count)
        if defaults.weighted and stress.probability is not None:
            raise InputError(
                "scenarios.stress.probability cannot be kept in a file whose scenarios have probabilities of "
                "their own. Give scenarios.stress.scenarios, or put the stress in the file."
            )
        emit(Notice(f"{what} in {stress.rows(defaults.count):,} of the {defaults.count:,} scenarios."))
        return defaults.stressed(stress)


def plan_scenarios(pool: Pool, section: ScenariosSection, emit: Emit = ignore) -> ScenarioPlan:
    """Check that the pool and the config fit together. Nothing is simulated or imported yet."""
    if section.count is not None:
        _check_stress(section, section.count)
    if section.file is None:
        return ScenarioPlan(pool, section, _build_copula(pool, section, emit), None)

    reading = _reading(section.file, pool, section)
    file = ScenarioFile.open(section.file, reading, section.format.options, "scenarios.format.")
    label = file.label
    if label and section.zero_means_survival is not None:
        emit(Notice(f"{reading.file} holds default periods, so scenarios.zero_means_survival has no effect."))
    if label and label.stress:
        if section.stress and section.stress.record != label.stress:
            raise InputError(f"{reading.file} holds another stress already. Remove scenarios.stress.")
        emit(Notice(f"{reading.file} holds stressed scenarios."))
    elif label and label.tuned_for and section.stress:
        raise InputError(
            f"{reading.file} holds tail scenarios, to which a stress cannot be added afterwards. Simulate "
            "again with scenarios.stress."
        )

    columns = pool.section.columns
    pool_keys = {"curves": pool.section.curves != "spread", "columns.loading": columns.loading}
    pool_keys["columns.sector_loading"] = columns.sector_loading
    pool_keys["default_multiplier"] = pool.section.default_multiplier != 1
    keys = section.simulation_keys + [f"pool.{key}" for key, given in pool_keys.items() if given]
    if not keys:
        return ScenarioPlan(pool, section, None, file)
    advice = f"Remove scenarios.file, or remove {', '.join(keys)}."
    if label is None or section.count is None:
        raise InputError(f"Scenarios are either read from a file or simulated. {advice}")
    # `bcdf simulate` and then `--set scenarios.file=` on the same config is no contradiction.
    plan = ScenarioPlan(pool, section, _build_copula(pool, section, emit), file, label.tuned_for or ())
    if label.recipe not in (plan.recipe, plan._sample().digest) or label.timeline != reading.timeline:
        raise InputError(f"{reading.file} was not simulated from this pool and these keys. {advice}")
    return plan


def _timeline(section: ScenariosSection) -> Timeline:
    return Timeline(section.periods, section.periods_per_year)


def _reading(location: str, pool: Pool, section: ScenariosSection) -> TimeReading:
    zero = section.zero_means_survival
    key = "scenarios.zero_means_survival"
    return TimeReading(files.redact(location), pool.names, _timeline(section), zero, key, pool.obligors)


def _check_stress(section: ScenariosSection, count: int) -> None:
    if section.stress and (stressed := section.stress.scenarios or 0) > count:
        raise InputError(f"scenarios.stress.scenarios: {stressed:,} is more than all {count:,}.")


def _build_copula(pool: Pool, section: CopulaSection, emit: Emit) -> Copula:
    loadings, sector_loadings = _loadings(pool, section), _sector_loadings(pool, section)
    explained = loadings**2 + sector_loadings**2
    if explained.max() > 1 + 1e-12:
        worst = int(explained.argmax())
        raise InputError(
            f"{pool.places[worst]}: the market and the sector explain {loadings[worst] ** 2:g} and "
            f"{sector_loadings[worst] ** 2:g} of the variance of {pool.names[worst]!r}, over 1 in all. "
            "Lower the loadings, scenarios.correlation or scenarios.extra_sector_correlation."
        )
    sectors = None
    if sector_loadings.any() and pool.sectors is not None:
        sectors = tuple(map(spelling_key, pool.sectors))
    if pool.loadings is not None or pool.sector_loadings is not None:
        emit(Notice("The copula takes its loadings from the pool file."))
    years = np.arange(1, section.periods + 1) / section.periods_per_year
    laws, probabilities = section.laws, default_probabilities(pool, years, emit)
    factors = [loadings.tolist(), sector_loadings.tolist(), sectors, laws.mixing]
    # What format version 1 lacked counts only where it is used, so that its stores are still found.
    if section.copula == "double_t":
        factors.append([laws.market, laws.own])
    if laws.mixture is not None:
        factors.append({"market": laws.mixture.components})
    if pool.obligors is not None:
        factors.append(pool.lead_rows.tolist())
    leads, obligor_of = np.unique(pool.lead_rows, return_inverse=True)
    return Copula(
        names=tuple(pool.names[row] for row in leads),
        thresholds=laws.thresholds(probabilities[leads], loadings[leads], sector_loadings[leads]),
        loadings=loadings[leads],
        sector_loadings=sector_loadings[leads],
        sectors=sectors and tuple(sectors[row] for row in leads),
        laws=laws,
        default_probabilities=probabilities[leads, -1],
        obligor_of=obligor_of,
        digest=files.json_digest([pool.names, years.tolist(), curve_inputs(pool), factors]),
    )


def _contradiction(key: str, role: str) -> InputError:
    return InputError(
        f"scenarios.{key} and the pool's {role} column contradict each other. "
        f"Remove the key, or set pool.columns.{role} = false."
    )


def _loadings(pool: Pool, section: CopulaSection) -> Floats:
    if section.market is not None:
        for role, column in (("loading", pool.loadings), ("sector_loading", pool.sector_loadings)):
            if column is not None:
                raise _contradiction("market", role)
        return np.full(len(pool.names), MIXTURE_LOADING)
    if pool.loadings is not None:
        if section.correlation is not None:
            raise _contradiction("correlation", "loading")
        return pool.loadings
    if section.correlation is None:
        raise InputError("A simulation needs scenarios.correlation, or a loading column in the pool file.")
    return np.full(len(pool.names), np.sqrt(section.correlation))


def _sector_loadings(pool: Pool, section: CopulaSection) -> Floats:
    extra = section.extra_sector_correlation
    if extra is None and pool.sector_loadings is None:
        return np.zeros(len(pool.names))
    if pool.sectors is None:
        raise InputError(
            "Sector factors need a sector for every name in the pool file. Name the column in "
            "pool.columns.sector."
        )
    if pool.sector_loadings is not None:
        if extra is not None:
            raise _contradiction("extra_sector_correlation", "sector_loading")
        return pool.sector_loadings
    if isinstance(extra, dict):
        by_sector = by_label(extra, pool.sectors, "scenarios.extra_sector_correlation", "sector")
        return np.sqrt([by_sector.get(sector, 0.0) for sector in pool.sectors])
    return np.full(len(pool.names), np.sqrt(extra or 0.0))
