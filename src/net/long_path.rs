//! Telling the user that a path is so long that lossy injections would be dropped as stale.

use std::time::Duration;

/// The `--max-frame-age` to set in place of `limit`, if frames can seem `round_trips` old before they have waited.
pub(crate) fn needed_frame_age(round_trips: Duration, limit: Duration) -> Option<u128> {
    // A fifth is left for jitter and queues, and the advice leaves half.
    (round_trips * 5 > limit * 4).then(|| (round_trips.as_millis() * 2).max(1).next_multiple_of(100))
}

/// What decides whether one client's injections reach one bus.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Path {
    pub client_round_trip: Duration,
    pub hub_max_frame_age: Duration,
    /// Only our own hub and agent tell.
    pub agent: Option<AgentLeg>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct AgentLeg {
    pub round_trip: Duration,
    pub max_frame_age: Duration,
}

impl Path {
    /// The cause and the remedy, if the path is too long.
    pub(crate) fn warning(self) -> Option<String> {
        let on_hub = needed_frame_age(self.client_round_trip, self.hub_max_frame_age);
        let total = self.client_round_trip + self.agent.map_or(Duration::ZERO, |agent| agent.round_trip);
        let on_agent = match self.agent {
            Some(agent) => needed_frame_age(total, agent.max_frame_age),
            None => on_hub,
        };
        let places = match (on_hub, on_agent) {
            (None, None) => return None,
            (Some(_), None) => "the hub",
            (None, Some(_)) => "the agent",
            (Some(_), Some(_)) => "the hub and the agent",
        };
        let far_leg =
            |agent: AgentLeg| format!(" and {} ms from there to the agent", agent.round_trip.as_millis());
        Some(format!(
            "a round trip takes {} ms to the hub{}, so frames sent to it may all be dropped as stale; \
             start {places} with --max-frame-age {}",
            self.client_round_trip.as_millis(),
            self.agent.map(far_leg).unwrap_or_default(),
            on_hub.max(on_agent)?,
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn warning(client: u64, hub_limit: u64, agent: Option<(u64, u64)>) -> Option<String> {
        let ms = Duration::from_millis;
        let agent = agent
            .map(|(round_trip, limit)| AgentLeg { round_trip: ms(round_trip), max_frame_age: ms(limit) });
        Path { client_round_trip: ms(client), hub_max_frame_age: ms(hub_limit), agent }.warning()
    }

    #[test]
    fn the_warning_names_the_round_trips_the_setting_and_its_place() {
        assert_eq!(warning(80, 500, Some((300, 500))), None);
        assert_eq!(warning(250, 500, Some((250, 1000))), None);
        assert_eq!(
            warning(250, 500, Some((260, 500))).unwrap(),
            "a round trip takes 250 ms to the hub and 260 ms from there to the agent, so frames sent to it may all \
             be dropped as stale; start the agent with --max-frame-age 1100"
        );
        assert!(warning(600, 500, Some((1, 5000))).unwrap().ends_with("the hub with --max-frame-age 1200"));
        assert!(
            warning(600, 500, None).unwrap().ends_with("the hub and the agent with --max-frame-age 1200")
        );
    }
}
