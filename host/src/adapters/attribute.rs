//! What `#[route]` expands to. Not for direct use.

use std::fmt::Display;

use crate::context::{Context, Session};

/// As [`Context::scope`], except that outside any scope the function still reads its caller's writes.
pub fn scope<F: Future>(context: Context, body: F) -> impl Future<Output = F::Output> {
    context.scope_with(Session::shared, body)
}

/// Gives the text of a value: by `AsRef<str>` if it has that, and otherwise by `Display`.
#[derive(Debug)]
pub struct Value<'a, T: ?Sized>(pub &'a T);

/// Method lookup finds this first, since it needs no further borrow.
pub trait ByReference {
    /// The text.
    fn text(&self) -> &str;
}

impl<T: AsRef<str> + ?Sized> ByReference for Value<'_, T> {
    fn text(&self) -> &str {
        self.0.as_ref()
    }
}

/// The second choice.
pub trait ByDisplay {
    /// The text.
    fn text(&self) -> String;
}

impl<T: Display + ?Sized> ByDisplay for &Value<'_, T> {
    fn text(&self) -> String {
        self.0.to_string()
    }
}

/// `module::Type::method`, without the type's parameters.
pub fn method_path<T: ?Sized>(method: &str) -> String {
    let name = std::any::type_name::<T>().trim_start_matches("&mut ").trim_start_matches('&');
    [name.split('<').next().unwrap_or(name), "::", method].concat()
}
