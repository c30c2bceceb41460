"""The kinds of converter, by the value of a DGU's key `converter`."""

from mosaik_passive_dc.devices.converters.averaged import AveragedConverter
from mosaik_passive_dc.devices.converters.boost import BoostConverter
from mosaik_passive_dc.devices.converters.buck import BuckConverter

CONVERTERS: dict[str, type[AveragedConverter]] = {"buck": BuckConverter, "boost": BoostConverter}
