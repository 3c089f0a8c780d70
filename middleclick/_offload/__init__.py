"""Moves a chain's static classifier into Open vSwitch, and spreads its flows over several boxes.

`sight` finds what a switch can tell of a filter, and `matches` spells that in OpenFlow.
`questions` makes a table of each group of tests, `fate` says what their answers mean for a packet,
and `classes` lists the outcomes; the box and the switch both start from that. `rules` writes the
tables for a `wiring` in the `layout`, and `pool` those that choose a box, in its `registers`.
`bridge` puts them on a running switch through `ofctl`, with a `label` that remembers what is
`edited`, and reads its `pins`. On the box, `watch` reports what the switch answers.
"""
