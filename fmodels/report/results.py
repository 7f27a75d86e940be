"""Ask a fit the usual questions, once each."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from fmodels.inference import Study, TermTest, anova, means, term_test
from fmodels.inference.checks import Checks
from fmodels.results import Effects
from fmodels.results.domains import spoken

_ALL_PAIRS = 6  # levels. With more, each is set against the first.
_MOST_LEVELS = 25
_NAMED = 3  # regions of one contrast, and twice as many contrasts, in a sentence


@dataclass(frozen=True, eq=False)
class Results:
    study: Study

    @cached_property
    def tests(self) -> list[TermTest]:
        terms = anova.terms_of(self.study)
        return [term_test.test_term(self.study, term, term_test.RESAMPLES, 0) for term in terms]

    @cached_property
    def anova(self) -> pd.DataFrame:
        return anova.table(self.study, self.tests)

    @cached_property
    def factors(self) -> list[str]:
        sizes = {name: self.study.table[name].nunique() for name in means.factors_of(self.study)}
        return [name for name, size in sizes.items() if 1 < size <= _MOST_LEVELS]

    @cached_property
    def means(self) -> dict[str, Effects]:
        return {name: means.means(self.study, name, None, "response") for name in self.factors}

    @cached_property
    def contrasts(self) -> dict[str, Effects]:
        return {
            name: means.differences(found, None if len(found) <= _ALL_PAIRS else next(iter(found)))
            for name, found in self.means.items()
        }

    @cached_property
    def regions(self) -> dict[str, pd.DataFrame]:
        return {name: found.regions() for name, found in self.contrasts.items()}

    @cached_property
    def checks(self) -> Checks:
        return Checks(self.study, 0)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Tidy tables by name."""
        fit, tables = self.study.fit, {"tests": self.anova.reset_index()}
        parts = {
            "means": {name: found.to_frame() for name, found in self.means.items()},
            "contrasts": {name: found.to_frame() for name, found in self.contrasts.items()},
            "regions": self.regions,
            "effects": {name: fit.effect(name).to_frame() for name in fit.terms},
        }
        for title, frames in parts.items():
            if frames:
                key = "term" if title == "effects" else "factor"
                tables[title] = pd.concat(frames, names=[key]).reset_index(0)
        return tables | ({"risks": self.study.risks()} if self.study.risks else {})

    def sentences(self) -> list[str]:
        """Each term's answer, with indented lines on where its levels differ."""
        lines = []
        for test in self.tests:
            share = self.anova["share"][test.term]
            explains = "" if pd.isna(share) else f", {share:.0%} of the variance"
            verdict = "Yes" if test.pvalue <= 0.05 else "No sign of it"
            lines.append(f"Does {test.term} matter? {verdict} (p = {test.pvalue:.2g}{explains}).")
            if test.pvalue <= 0.05:
                lines += [f"  {line}" for line in self._where(test)]
        return lines

    def _where(self, test: TermTest) -> list[str]:
        used, lines = self.study.design.variables[test.term], []
        if len(used) == 1 and (name := next(iter(used))) in self.regions:
            for (pair, up), part in self.regions[name].groupby(
                ["name", self.regions[name]["height"] > 0]
            ):
                lines.append(f"{pair} is {'above' if up else 'below'} 0 {_stretches(part)}.")
        if len(lines) > 2 * _NAMED:
            return [*lines[: 2 * _NAMED], "The report has the other pairs."]
        if not lines and len(regions := test.regions()):
            lines.append(f"The evidence lies {_stretches(regions)}.")
        return lines or [f"It has no sure place. The evidence is strongest in {test.strongest}."]


def _stretches(regions: pd.DataFrame) -> str:
    if "start" not in regions:
        return f"at {regions['points'].sum()} places"
    widest = regions.nlargest(_NAMED, "points").sort_index()
    spans = [
        f"at {spoken(start)}" if start == end else f"from {spoken(start)} to {spoken(end)}"
        for start, end in zip(widest["start"], widest["end"], strict=True)
    ]
    return ", ".join(spans) + (
        f" and in {len(regions) - _NAMED} more" if len(regions) > _NAMED else ""
    )
