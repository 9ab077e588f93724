"""What summaries and plots call a family and its coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Wording:
    """The words for one family.

    Attributes
    ----------
    name, form : the two parts of the title
    meaning : a sentence on the sign of a coefficient
    ratio : what exp(β) is, if anything
    coefficient : the heading of β
    criterion : what a fit maximises, if it is a likelihood; only those of one name are comparable
    """

    name: str
    form: str
    meaning: str
    ratio: str | None
    coefficient: str = "coef"
    criterion: str | None = "Log-likelihood"

    @classmethod
    def proportional(cls, name: str) -> "Wording":
        """Give the words for a family in which exp(η) multiplies the hazard."""
        meaning = "A positive coefficient means a higher hazard, so earlier failure."
        return cls(name, "proportional hazards", meaning, "hazard ratio")

    @classmethod
    def accelerated(cls, name: str) -> "Wording":
        """Give the words for a family in which exp(η) multiplies the time."""
        meaning = "A positive coefficient means a longer life, so later failure."
        return cls(name, "accelerated failure time", meaning, "time ratio")

    def varying(self, parameters: Sequence[str]) -> "Wording":
        """Give the words where covariates also change the shape, so that exp(β) is no ratio."""
        spelled = " and ".join(parameters)
        meaning = (
            f"Covariates also act on {spelled}, so the effect of a variable can change with time. "
            "Compare predictions, or see get_margeff."
        )
        return replace(self, form=f"with covariates on {spelled}", meaning=meaning, ratio=None)

    def mixed(self, frailty: str | None, is_shared: bool, has_cure: bool) -> "Wording":
        """Give the words for a model with a frailty of this name, or a cure fraction."""
        parts, who = [], ""
        if has_cure:
            parts, who = ["a cure fraction"], " of those who will fail"
        if frailty:
            parts.insert(0, f"shared {frailty}" if is_shared else frailty)
            who += ", at a given frailty"
        if not parts:
            return self
        meaning = f"{self.meaning} The coefficients describe the lifetimes{who}."
        joint = "," if self.form.startswith("with") else " with"
        form = f"{self.form}{joint} {' and '.join(parts)}"
        return replace(self, form=form, meaning=f"{meaning} Predictions are for the population.")

    @property
    def title(self) -> str:
        """The heading of a summary."""
        return f"{self.name} {self.form}"
