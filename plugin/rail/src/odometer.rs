//! Speed along the track, for a client that reports none.

/// Speed is measured over one to two spans of this length, which evens out the receiver's noise.
const SPAN_S: f64 = 10.0;
/// A first, rough speed comes sooner.
const SHORTEST_S: f64 = 1.9;
/// Two fixes may seem this much nearer together or further apart than they are.
const NOISE_M: f64 = 25.0;

#[derive(Debug, Clone, Copy, Default)]
struct Span {
    /// Less than 0 if the client has gone backward.
    metres: f64,
    seconds: f64,
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Odometer {
    earlier: Span,
    latest: Span,
}

impl Odometer {
    pub(crate) fn add(&mut self, metres: f64, seconds: f64) {
        if self.latest.seconds >= SPAN_S {
            self.earlier = std::mem::take(&mut self.latest);
        }
        self.latest = Span { metres: self.latest.metres + metres, seconds: self.latest.seconds + seconds };
    }

    /// Both spans, or the latest alone if the speed has clearly changed.
    fn measured(&self) -> Span {
        let Self { earlier, latest } = *self;
        let both = Span { metres: earlier.metres + latest.metres, seconds: earlier.seconds + latest.seconds };
        if earlier.seconds == 0.0 || latest.seconds < SHORTEST_S {
            return both;
        }
        let expected_m = earlier.metres / earlier.seconds * latest.seconds;
        if (latest.metres - expected_m).abs() > NOISE_M { latest } else { both }
    }

    pub(crate) fn speed_ms(&self) -> Option<f64> {
        let Span { metres, seconds } = self.measured();
        (seconds >= SHORTEST_S).then(|| metres.abs() / seconds)
    }

    /// Whether the client has gone forward, if it has clearly moved.
    pub(crate) fn is_going_forward(&self) -> Option<bool> {
        let metres = self.measured().metres;
        (metres.abs() > NOISE_M).then_some(metres > 0.0)
    }

    /// From now on, forward is the other way.
    pub(crate) fn turn_round(&mut self) {
        self.earlier.metres = -self.earlier.metres;
        self.latest.metres = -self.latest.metres;
    }
}
