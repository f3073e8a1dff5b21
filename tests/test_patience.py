from support import patience


def test_a_wait_lasts_longer_by_as_much_as_the_machine_is_crowded(monkeypatch):
    class Clock:
        """This process gets one part in `crowd` of a core."""

        now, crowd = 0.0, 1

        def monotonic(self):
            return self.now

        def thread_time(self):
            self.now += 0.001
            return self.now / self.crowd

        def sleep(self, seconds):
            self.now += seconds

    def waits_for(seconds, crowd):
        monkeypatch.setattr(patience, "time", clock := Clock())
        clock.crowd = crowd
        return patience.eventually(lambda: clock.now > seconds, seconds=10)

    assert waits_for(9, crowd=1) and not waits_for(20, crowd=1)
    assert waits_for(70, crowd=8) and not waits_for(100, crowd=8)
