import numpy as np

from bcdf.credit.pool.config import PoolSection
from bcdf.credit.pool.reader import read_pool
from bcdf.credit.scenarios.config import ScenariosSection
from bcdf.credit.scenarios.plan import plan_scenarios
from bcdf.events import Notice, ignore
from tests.shared import CASES

INPUTS = CASES / "inputs"


class Notices(list):
    """A listener that keeps the text of each notice."""

    def __call__(self, event):
        if isinstance(event, Notice):
            self.append(event.text)

    @property
    def text(self):
        return "\n".join(self)


def pool_in(file, emit=ignore, **keys):
    return read_pool(PoolSection.model_validate({"file": str(file), **keys}), emit)


def pool_of(folder, text, emit=ignore, **keys):
    (folder / "pool.csv").write_text(text, encoding="utf-8")
    return pool_in(folder / "pool.csv", emit, **keys)


def even_pool(folder, names, spread_bp=60):
    return pool_of(folder, "name,spread_bp\n" + "".join(f"N{i},{spread_bp}\n" for i in range(names)))


def plan_of(pool, emit=ignore, **keys):
    if "file" in keys:
        keys["file"] = str(keys["file"])
    return plan_scenarios(pool, ScenariosSection.model_validate({"periods": 5, **keys}), emit)


def everything(defaults):
    return np.concatenate([defaults.read(index)[0] for index in range(defaults.chunk_count)])


def sample(pool, count, **keys):
    return everything(plan_of(pool, count=count, **keys).fresh(1, count))
