//! The types of the columns whose values a policy may see.

/// The type of a key column, from `[sql] keys`. A value of any other type is never shown for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyType {
    /// A whole number of up to 64 bits. A policy gets it in decimal.
    Integer,
    /// Text. A policy gets it as it was written or bound.
    Text,
    /// A UUID. A policy gets it in lower case, with hyphens.
    Uuid,
}
