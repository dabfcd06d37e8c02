"""Applications as builders: fill one with your own numbers, and read its results by name."""

from jaxcp.models._market import Market, MarketEquilibrium
from jaxcp.models._obstacle import Obstacle, ObstacleEquilibrium
from jaxcp.models._refinery import Refinery, RefineryPlan
from jaxcp.models._supply_chain import SupplyChain, SupplyChainEquilibrium

__all__ = [
    "Market",
    "MarketEquilibrium",
    "Obstacle",
    "ObstacleEquilibrium",
    "Refinery",
    "RefineryPlan",
    "SupplyChain",
    "SupplyChainEquilibrium",
]
