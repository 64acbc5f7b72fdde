"""The fixed numbers at the top of the hierarchy, and their defaults."""

from dataclasses import asdict, dataclass, fields, replace

from gmp_model import checks
from gmp_model.scales import Scales


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors on the class and noise parameters. A field left at None is set from the data.

        class mean       ~ Normal(mean_loc, mean_std)           the paper's m_0 and sqrt(v_0)
        class precision  ~ Gamma(class_shape, class_rate)       alpha_0 and beta_0
        noise precision  ~ Gamma(noise_shape, noise_rate)       alpha_zeta0 and beta_zeta0

    With `noise_rate_shape`, the noise rate is learned: it gets a Gamma prior of that shape whose mean is
    `noise_rate`. That is the default; a `noise_rate` given without it is fixed, as in the paper.
    """

    mean_loc: float | None = None
    mean_std: float | None = None
    class_shape: float | None = None
    class_rate: float | None = None
    noise_shape: float | None = None
    noise_rate: float | None = None
    noise_rate_shape: float | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            if (value := getattr(self, field.name)) is not None:
                bound = {} if field.name == "mean_loc" else {"above": 0.0}
                object.__setattr__(self, field.name, checks.real_number(field.name, value, **bound))

    @classmethod
    def paper(cls, snr_db: float, *, shape: float = 1e-3) -> "Priors":
        """The paper's recipe: near-Jeffreys priors whose mean precisions are 1 (noise) and 1 / SNR (classes).

        It depends on the data's units, and with a precision per measurement it underestimates the noise.
        """
        snr = 10 ** (checks.real_number("snr_db", snr_db, least=0, most=200) / 10)
        return cls(class_shape=shape, class_rate=shape * snr, noise_shape=shape, noise_rate=shape)

    @property
    def complete(self) -> bool:
        return None not in (value for name, value in asdict(self).items() if name != "noise_rate_shape")

    def filled(self, scales: Scales) -> "Priors":
        """These priors, with what is missing set to weak values in proportion to the problem's scales."""
        class_shape = self.class_shape or 2.0
        noise_shape = self.noise_shape or 5.0
        defaults = Priors(
            mean_loc=scales.level,
            mean_std=3 * scales.contrast,
            class_shape=class_shape,
            class_rate=class_shape * (0.018 * scales.contrast) ** 2,
            noise_shape=noise_shape,
            noise_rate=noise_shape * scales.signal**2,
            noise_rate_shape=None if self.noise_rate else 1.0,
        )
        return replace(defaults, **{name: value for name, value in asdict(self).items() if value is not None})
