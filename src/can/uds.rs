//! The little of UDS (ISO 14229) that carrying it needs: which requests are answered, and which answers are final.

pub(crate) const SESSION_CONTROL: u8 = 0x10;
pub(crate) const ECU_RESET: u8 = 0x11;
pub(crate) const READ_DATA: u8 = 0x22;
pub(crate) const ROUTINE_CONTROL: u8 = 0x31;
pub(crate) const REQUEST_DOWNLOAD: u8 = 0x34;
pub(crate) const TRANSFER_DATA: u8 = 0x36;
pub(crate) const TRANSFER_EXIT: u8 = 0x37;
pub(crate) const TESTER_PRESENT: u8 = 0x3E;

/// A positive answer starts with its service and this bit.
pub(crate) const POSITIVE: u8 = 0x40;
/// A negative one is this, the service and a code.
pub(crate) const NEGATIVE: u8 = 0x7F;
pub(crate) const RESPONSE_PENDING: u8 = 0x78;

/// The services whose second byte is a sub-function.
const WITH_SUB_FUNCTION: [u8; 13] =
    [0x10, 0x11, 0x19, 0x27, 0x28, 0x29, 0x2C, 0x31, 0x3E, 0x83, 0x85, 0x86, 0x87];
const SUPPRESS_POSITIVE: u8 = 0x80;

/// False for a request such as `3E 80`, which is answered only if it is refused or takes long.
pub(crate) fn expects_answer(request: &[u8]) -> bool {
    !matches!(request, [service, function, ..] if WITH_SUB_FUNCTION.contains(service) && function & SUPPRESS_POSITIVE != 0)
}

/// Whether the answer only says that another will follow.
pub(crate) fn is_pending(answer: &[u8]) -> bool {
    matches!(answer, [NEGATIVE, _, RESPONSE_PENDING])
}

/// Whether `answer` refuses some other service than that of `request`, and so belongs to an earlier one.
pub(crate) fn refuses_another(answer: &[u8], request: &[u8]) -> bool {
    matches!(answer, [NEGATIVE, service, _] if request.first() != Some(service))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_sub_function_can_suppress_the_answer() {
        let requests: [&[u8]; 5] =
            [&[0x3E, 0x80], &[0x3E, 0x00], &[0x22, 0xF1, 0x90], &[0x36, 0x80], &[0x3E]];
        assert_eq!(requests.map(expects_answer), [false, true, true, true, true]);
        assert!(is_pending(&[0x7F, 0x31, 0x78]) && !is_pending(&[0x7F, 0x31, 0x31]));
        assert!(
            refuses_another(&[0x7F, 0x3E, 0x12], &[0x22]) && !refuses_another(&[0x7F, 0x22, 0x31], &[0x22])
        );
    }
}
