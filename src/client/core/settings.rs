//! Questions about an interface's settings. They have no id, and the hub answers in the order asked.

use std::collections::VecDeque;

use crate::wire::settings::{ConfigureReply, ShowReply};

/// Answers that are kept. Beyond it the oldest goes, whose asker has taken it or given up.
const MAX_REPLIES: usize = 64;

/// Names one question.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SettingsTicket(u64);

#[derive(Debug, Clone, Copy)]
pub(crate) enum SettingsReply {
    Configure(ConfigureReply),
    Show(ShowReply),
    /// The connection has ended first.
    Lost,
}

#[derive(Default)]
pub(super) struct SettingsRequests {
    last_asked: SettingsTicket,
    last_answered: SettingsTicket,
    replies: VecDeque<(SettingsTicket, SettingsReply)>,
}

impl SettingsRequests {
    pub(super) fn note_asked(&mut self) -> SettingsTicket {
        self.last_asked.0 += 1;
        self.last_asked
    }

    pub(super) fn handle_reply(&mut self, reply: SettingsReply) {
        if self.is_waiting() {
            self.last_answered.0 += 1;
            self.replies.truncate(MAX_REPLIES - 1);
            self.replies.push_front((self.last_answered, reply));
        }
    }

    pub(super) fn is_waiting(&self) -> bool {
        self.last_answered < self.last_asked
    }

    pub(super) fn handle_disconnected(&mut self) {
        self.last_answered = self.last_asked;
    }

    pub(super) fn reply(&self, ticket: SettingsTicket) -> Option<SettingsReply> {
        let kept = self.replies.iter().find(|(answered, _)| *answered == ticket).map(|(_, reply)| *reply);
        kept.or((ticket <= self.last_answered).then_some(SettingsReply::Lost))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_answer_goes_to_its_own_question_of_its_own_connection() {
        let (mut requests, reply) = (SettingsRequests::default(), SettingsReply::Show(ShowReply::default()));
        requests.handle_reply(reply);
        let (first, second) = (requests.note_asked(), requests.note_asked());
        requests.handle_reply(reply);
        assert!(matches!(
            [first, second].map(|ticket| requests.reply(ticket)),
            [Some(SettingsReply::Show(_)), None]
        ));
        requests.handle_disconnected();
        let third = requests.note_asked();
        requests.handle_reply(reply);
        assert!(matches!(requests.reply(second), Some(SettingsReply::Lost)));
        assert!(matches!(requests.reply(third), Some(SettingsReply::Show(_))));
    }
}
