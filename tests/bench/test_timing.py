from tsfast._timing import time_in_turns
from tsfast.bench import timing


def test_calls_take_turns_and_the_median_counts(monkeypatch):
    order, now = [], [0.0]
    monkeypatch.setattr(timing.time, "perf_counter", lambda: now[0])

    def call(name, durations):
        def run():
            order.append(name)
            now[0] += durations.pop(0)

        return run

    calls = {"a": call("a", [9, 1, 2, 50, 3, 4]), "b": call("b", [1] * 6)}
    assert timing.median_ms(calls, 0, "cpu") == {"a": 3000, "b": 1000}
    assert "".join(order) == "ab" + "abbaabbaab"


def test_each_round_gives_a_sample_of_each_call():
    clock = iter(range(6))
    samples = time_in_turns({"a": object, "b": object}, 0, 3, lambda call: next(clock))
    assert samples == {"a": [0, 3, 4], "b": [1, 2, 5]}
