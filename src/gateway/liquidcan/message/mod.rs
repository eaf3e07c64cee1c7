//! Every message, to and from its CAN FD frame.

#[cfg(test)]
mod tests;

use std::fmt;

use super::id::{FieldId, Route};
use super::value::DataType;
use crate::can::{Frame, Kind};

/// The longest texts, without their NUL.
pub(super) const MAX_NODE_NAME: usize = 52;
pub(super) const MAX_FIELD_NAME: usize = 60;
const MAX_STATUS_TEXT: usize = 62;
/// The most values of a group in bytes, and so the most fields.
pub(super) const MAX_GROUP_BYTES: usize = 62;
const MAX_VALUE_BYTES: usize = 4;

/// How serious a status message is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Level {
    /// For the record.
    Info = 10,
    /// Something may need attention.
    Warning = 11,
    /// Something has failed.
    Error = 12,
}

impl fmt::Display for Level {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Info => "info",
            Self::Warning => "warning",
            Self::Error => "error",
        })
    }
}

/// The order of the two bytes that follow the field's id in the answer to a lookup. Either is read.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum LookupOrder {
    /// What existing nodes send, and the only order that they can read.
    #[default]
    StatusFirst,
    /// What the specification describes.
    TypeFirst,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum FieldKind {
    Telemetry = 20,
    Parameter = 21,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum SetStatus {
    Done = 0,
    NoSuchParameter = 1,
    Locked = 2,
    /// Nobody asked: the node itself, or another node, changed the parameter.
    Changed = 3,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Announcement {
    pub telemetry_count: u8,
    pub parameter_count: u8,
    pub firmware_hash: u32,
    pub protocol_hash: u32,
    pub name: String,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Field {
    pub id: FieldId,
    pub kind: FieldKind,
    pub data_type: DataType,
    pub name: String,
}

/// Values stay bytes here, padding included, because only the field's registered type tells their size.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Message {
    InfoRequest,
    Announcement(Announcement),
    Status {
        level: Level,
        text: String,
    },
    Registration(Field),
    GroupDefinition {
        group: u8,
        fields: Vec<FieldId>,
    },
    GroupUpdate {
        group: u8,
        values: Vec<u8>,
    },
    HeartbeatRequest(u32),
    HeartbeatResponse(u32),
    SetRequest {
        field: FieldId,
        value: Vec<u8>,
    },
    SetConfirmation {
        field: FieldId,
        status: SetStatus,
        value: Vec<u8>,
    },
    LockRequest {
        field: FieldId,
        locked: bool,
    },
    LockConfirmation {
        field: FieldId,
        locked: bool,
        found: bool,
    },
    GetRequest(FieldId),
    /// With no value, the field was not found.
    GetResponse {
        field: FieldId,
        value: Option<Vec<u8>>,
    },
    LookupRequest(String),
    LookupResponse {
        found: Option<(FieldId, DataType)>,
        order: LookupOrder,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum DecodeError {
    /// Not an FD frame between two addresses: the bus may carry other protocols.
    Foreign,
    /// A later minor version may add types.
    UnknownType,
    /// Too short, or with a byte out of its range.
    Malformed,
}

impl Message {
    pub(super) fn from_frame(frame: &Frame) -> Result<(Route, Self), DecodeError> {
        let route = Route::from_id(frame.id()).filter(|_| frame.kind() == Kind::Fd);
        Ok((route.ok_or(DecodeError::Foreign)?, Self::decode(frame.data())?))
    }

    pub(super) fn to_frame(&self, route: Route) -> Frame {
        Frame::fd(route.id(), &self.encode()).expect("every variable part is cut to fit 64 bytes")
    }

    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let (&code, payload) = bytes.split_first().ok_or(DecodeError::Malformed)?;
        if !matches!(code, 0 | 1 | 10..=12 | 20 | 21 | 30 | 31 | 40 | 41 | 50..=53 | 60..=63) {
            return Err(DecodeError::UnknownType);
        }
        Self::decode_payload(code, payload).ok_or(DecodeError::Malformed)
    }

    fn decode_payload(code: u8, payload: &[u8]) -> Option<Self> {
        let word = |at: usize| Some(u32::from_le_bytes(*payload.get(at..)?.first_chunk()?));
        let byte = |at: usize| payload.get(at).copied();
        let flag = |at: usize| byte(at).filter(|&byte| byte <= 1).map(|byte| byte == 1);
        let field = || byte(0).map(FieldId);
        let rest = |at: usize| payload.get(at..).filter(|rest| !rest.is_empty());
        let value = |at: usize| rest(at).map(|rest| cut(rest, MAX_VALUE_BYTES).to_vec());
        let text = |at: usize| rest(at).map(|rest| String::from_utf8_lossy(before_zero(rest)).into_owned());
        Some(match code {
            0 => Self::InfoRequest,
            1 => Self::Announcement(Announcement {
                telemetry_count: byte(0)?,
                parameter_count: byte(1)?,
                firmware_hash: word(2)?,
                protocol_hash: word(6)?,
                name: text(10)?,
            }),
            10 => Self::Status { level: Level::Info, text: text(0)? },
            11 => Self::Status { level: Level::Warning, text: text(0)? },
            12 => Self::Status { level: Level::Error, text: text(0)? },
            20 | 21 => Self::Registration(Field {
                id: field().filter(|id| id.0 != 0)?,
                kind: if code == 20 { FieldKind::Telemetry } else { FieldKind::Parameter },
                data_type: DataType::from_code(byte(1)?)?,
                name: text(2)?,
            }),
            30 => {
                let fields = before_zero(payload.get(1..)?).iter().copied().map(FieldId).collect();
                Self::GroupDefinition { group: byte(0)?, fields }
            }
            31 => Self::GroupUpdate { group: byte(0)?, values: payload[1..].to_vec() },
            40 => Self::HeartbeatRequest(word(0)?),
            41 => Self::HeartbeatResponse(word(0)?),
            50 => Self::SetRequest { field: field()?, value: value(1).unwrap_or_default() },
            51 => {
                use SetStatus::*;
                let status = *[Done, NoSuchParameter, Locked, Changed].get(usize::from(byte(1)?))?;
                Self::SetConfirmation { field: field()?, status, value: value(2).unwrap_or_default() }
            }
            52 => Self::LockRequest { field: field()?, locked: flag(1)? },
            53 => Self::LockConfirmation { field: field()?, locked: flag(1)?, found: !flag(2)? },
            60 => Self::GetRequest(field()?),
            61 => Self::GetResponse { field: field()?, value: if flag(1)? { None } else { Some(value(2)?) } },
            62 => Self::LookupRequest(text(0)?),
            63 => decode_lookup(*payload.first_chunk()?)?,
            _ => return None,
        })
    }

    fn encode(&self) -> Vec<u8> {
        let join = |head: &[u8], tail: &[u8]| [head, tail].concat();
        match self {
            Self::InfoRequest => vec![0],
            Self::Announcement(node) => [
                &[1, node.telemetry_count, node.parameter_count][..],
                &node.firmware_hash.to_le_bytes(),
                &node.protocol_hash.to_le_bytes(),
                &terminated(&node.name, MAX_NODE_NAME),
            ]
            .concat(),
            Self::Status { level, text } => join(&[*level as u8], &terminated(text, MAX_STATUS_TEXT)),
            Self::Registration(Field { id, kind, data_type, name }) => {
                join(&[*kind as u8, id.0, *data_type as u8], &terminated(name, MAX_FIELD_NAME))
            }
            Self::GroupDefinition { group, fields } => {
                [30, *group].into_iter().chain(cut(fields, MAX_GROUP_BYTES).iter().map(|id| id.0)).collect()
            }
            Self::GroupUpdate { group, values } => join(&[31, *group], cut(values, MAX_GROUP_BYTES)),
            Self::HeartbeatRequest(counter) => join(&[40], &counter.to_le_bytes()),
            Self::HeartbeatResponse(counter) => join(&[41], &counter.to_le_bytes()),
            Self::SetRequest { field, value } => join(&[50, field.0], cut(value, MAX_VALUE_BYTES)),
            Self::SetConfirmation { field, status, value } => {
                join(&[51, field.0, *status as u8], cut(value, MAX_VALUE_BYTES))
            }
            Self::LockRequest { field, locked } => vec![52, field.0, (*locked).into()],
            Self::LockConfirmation { field, locked, found } => {
                vec![53, field.0, (*locked).into(), (!found).into()]
            }
            Self::GetRequest(field) => vec![60, field.0],
            Self::GetResponse { field, value: Some(value) } => {
                join(&[61, field.0, 0], cut(value, MAX_VALUE_BYTES))
            }
            // Existing decoders insist on a value, and on a valid type, even where these mean nothing.
            Self::GetResponse { field, value: None } => vec![61, field.0, 1, 0, 0, 0, 0],
            Self::LookupRequest(name) => join(&[62], &terminated(name, MAX_FIELD_NAME)),
            Self::LookupResponse { found, order } => {
                let (field, data_type) = found.unwrap_or((FieldId(0), DataType::U8));
                let (status, code) = (found.is_none().into(), data_type as u8);
                match order {
                    LookupOrder::StatusFirst => vec![63, field.0, status, code],
                    LookupOrder::TypeFirst => vec![63, field.0, code, status],
                }
            }
        }
    }
}

/// A miss has field 0, and a hit has status 0, so whichever byte is not zero is the type.
fn decode_lookup([field, first, second]: [u8; 3]) -> Option<Message> {
    let (found, status) = match field {
        0 => (None, 1),
        _ if first != 0 && second != 0 => return None,
        _ => (Some((FieldId(field), DataType::from_code(first | second)?)), 0),
    };
    let order = if first == status { LookupOrder::StatusFirst } else { LookupOrder::TypeFirst };
    Some(Message::LookupResponse { found, order })
}

fn cut<T>(items: &[T], limit: usize) -> &[T] {
    &items[..items.len().min(limit)]
}

fn before_zero(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or_default()
}

/// Existing nodes reject a whole frame whose text is too long, not ASCII or not terminated.
fn terminated(text: &str, limit: usize) -> Vec<u8> {
    let ascii = |character: char| if matches!(character, '\x01'..='\x7F') { character as u8 } else { b'?' };
    text.chars().take(limit).map(ascii).chain([0]).collect()
}

/// Whatever decodes also encodes, to bytes that a second pass leaves alone.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    if let Ok(message) = Message::decode(cut(input, 64)) {
        let bytes = message.encode();
        assert!(bytes.len() <= 64);
        assert_eq!(Message::decode(&bytes).map(|again| again.encode()), Ok(bytes));
    }
}
