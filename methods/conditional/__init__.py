"""Scenarios for what follows the latest data: sets, trees and lattices of real rows."""
