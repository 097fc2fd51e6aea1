"""Telling a halted thread's timer from the others of a busy machine."""

from tardis.carry.process import wait_clocks

FIRST, SECOND, IDLE = (110.0, "<first>"), (120.0, "<second>"), (500.0, "<idle>")


def test_each_turn_gets_the_timer_that_went_with_it():
    readings = [{FIRST, SECOND, IDLE}, {SECOND, IDLE}, {IDLE}]
    assert wait_clocks.gone_at_each_turn(readings) == [{110}, {120}]


def test_a_timer_that_a_reading_missed_has_not_gone():
    assert wait_clocks.gone_at_each_turn([{FIRST, SECOND, IDLE}, {SECOND}, {IDLE}]) == [{110}, {120}]


def test_the_timer_of_a_loop_that_keeps_waking_is_nobodys():
    readings = [{FIRST, (115.0, "<loop>")}, {(115.1, "<loop>")}]
    assert wait_clocks.gone_at_each_turn(readings) == [{110}]


def test_a_timer_that_began_after_the_thread_slept_is_nobodys():
    readings = [{FIRST, SECOND}, {SECOND, (125.0, "<new>")}, set()]
    assert wait_clocks.gone_at_each_turn(readings) == [{110}, {120}]


def test_a_wait_ends_within_its_span_and_without_evidence_at_the_latest():
    assert wait_clocks.deadlines_among({103, 110, 500}, 100, 16) == {103, 110}
    assert wait_clocks.deadlines_among({500}, 100, 16) == {116}
