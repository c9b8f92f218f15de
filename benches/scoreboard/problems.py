"""All problems, and those that are held out."""

from benches.scoreboard import chaos, chemistry, life, mechanics, plants

FIELDS = (mechanics.SYSTEMS, plants.SYSTEMS, chemistry.SYSTEMS, life.SYSTEMS, chaos.SYSTEMS)
SYSTEMS = {system.name: system for field in FIELDS for system in field}
HELD_OUT = {system.name for field in FIELDS for system in field[3::4]}
HELD_OUT.add("reactor held at its unstable point")
