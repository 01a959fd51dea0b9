//! The `#[route]` attribute. Use it through the `pointsman` crate, which documents it.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::meta::ParseNestedMeta;
use syn::parse::Parser;
use syn::spanned::Spanned;
use syn::{Attribute, Block, Error, Expr, ImplItem, Item, ItemImpl, LitStr, Meta, Result, ReturnType, Signature};

/// Runs an async function, or every async function of an `impl` block, in a context.
#[proc_macro_attribute]
pub fn route(arguments: proc_macro::TokenStream, item: proc_macro::TokenStream) -> proc_macro::TokenStream {
    let item = TokenStream::from(item);
    // The item is kept beside an error, so that its callers do not add errors of their own.
    expand(arguments.into(), item.clone())
        .unwrap_or_else(|error| [error.into_compile_error(), item].into_iter().collect())
        .into()
}

fn expand(arguments: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let route = Route::parse(arguments)?;
    match syn::parse2(item) {
        Ok(Item::Fn(mut function)) => {
            let is_method = function.sig.receiver().is_some();
            route.wrap(&function.sig, &mut function.block, is_method)?;
            Ok(function.into_token_stream())
        }
        Ok(Item::Impl(block)) => expand_block(&route, block),
        _ => Err(Error::new(
            Span::call_site(),
            "`#[route]` goes on an async function with a body, or on an `impl` block",
        )),
    }
}

fn expand_block(route: &Route, mut block: ItemImpl) -> Result<TokenStream> {
    let mut has_any = false;
    for item in &mut block.items {
        let ImplItem::Fn(function) = item else { continue };
        let own = function.attrs.extract_if(.., |attribute| is_route(attribute)).next();
        if own.is_some() || function.sig.asyncness.is_some() {
            let own = own.map(|attribute| Route::of(&attribute)).transpose()?.unwrap_or_default();
            own.over(route).wrap(&function.sig, &mut function.block, true)?;
            has_any = true;
        }
    }
    if !has_any {
        return Err(Error::new_spanned(
            &block.self_ty,
            "this block has no async function to route; with `#[async_trait]`, put `#[route]` above it",
        ));
    }
    Ok(block.into_token_stream())
}

fn is_route(attribute: &Attribute) -> bool {
    let path: Vec<String> = attribute.path().segments.iter().map(|segment| segment.ident.to_string()).collect();
    path == ["route"] || path == ["pointsman", "route"]
}

#[derive(Clone, Default)]
struct Route {
    using: Option<Expr>,
    tenant: Option<Expr>,
    attributes: Vec<(String, Expr)>,
}

impl Route {
    fn of(attribute: &Attribute) -> Result<Self> {
        match &attribute.meta {
            Meta::Path(_) => Ok(Self::default()),
            meta => Self::parse(meta.require_list()?.tokens.clone()),
        }
    }

    fn parse(arguments: TokenStream) -> Result<Self> {
        let mut route = Self::default();
        if let Ok(key) = syn::parse2::<LitStr>(arguments.clone()) {
            return Err(Error::new(
                key.span(),
                format!("say what this is: `using = {:?}`, or `tenant = {0:?}`", key.value()),
            ));
        }
        syn::meta::parser(|meta| route.add(&meta)).parse2(arguments)?;
        Ok(route)
    }

    fn add(&mut self, meta: &ParseNestedMeta) -> Result<()> {
        let slot = match meta.path.get_ident().map(ToString::to_string).as_deref() {
            Some("using") => &mut self.using,
            Some("tenant") => &mut self.tenant,
            Some("attrs") => {
                return meta.parse_nested_meta(|attribute| {
                    let name = syn::ext::IdentExt::unraw(attribute.path.require_ident()?).to_string();
                    self.attributes.push((name, attribute.value()?.parse()?));
                    Ok(())
                });
            }
            _ => return Err(meta.error("expected `using = ..`, `tenant = ..` or `attrs(name = ..)`")),
        };
        match slot.replace(meta.value()?.parse()?) {
            Some(_) => Err(meta.error("this is given twice")),
            None => Ok(()),
        }
    }

    /// A function's own arguments, with what they leave out taken from its block's.
    fn over(mut self, block: &Self) -> Self {
        let inherited = block.attributes.iter().filter(|(name, _)| self.attributes.iter().all(|(own, _)| own != name));
        let inherited: Vec<_> = inherited.cloned().collect();
        self.attributes.extend(inherited);
        Self { using: self.using.or(block.using.clone()), tenant: self.tenant.or(block.tenant.clone()), ..self }
    }

    fn wrap(&self, signature: &Signature, body: &mut Block, is_method: bool) -> Result<()> {
        if signature.asyncness.is_none() {
            return Err(Error::new_spanned(
                signature.fn_token,
                "`#[route]` needs an async function, since a context lasts while a future runs",
            ));
        }
        let name = syn::ext::IdentExt::unraw(&signature.ident).to_string();
        let caller = match is_method {
            true => quote!(::pointsman::__private::method_path::<Self>(#name)),
            false => quote!(::core::concat!(::core::module_path!(), "::", #name)),
        };
        let text = |value: &Expr| quote_spanned!(value.span()=> (&::pointsman::__private::Value(&(#value))).text());
        let using = self.using.iter().map(text);
        let tenant = self.tenant.iter().map(text);
        let (names, values): (Vec<_>, Vec<_>) = self.attributes.iter().map(|(name, value)| (name, text(value))).unzip();
        // Tells the async block its type, so that `?` and coercions work as they do in the function.
        let typed = match &signature.output {
            ReturnType::Type(_, output)
                if !output
                    .to_token_stream()
                    .to_string()
                    .split(|c: char| !c.is_alphanumeric())
                    .any(|word| word == "impl") =>
            {
                quote! {
                    if let ::core::option::Option::Some(never) = ::core::option::Option::<#output>::None {
                        return never;
                    }
                }
            }
            _ => quote!(),
        };
        let (context, statements) = (syn::Ident::new("context", Span::mixed_site()), &body.stmts);
        *body = syn::parse2(quote!({
            let #context = {
                #[allow(unused_imports, reason = "which of the two is used depends on the arguments")]
                use ::pointsman::__private::{ByDisplay as _, ByReference as _};
                ::pointsman::Context::new().with_caller(#caller) #(.with_hint(#using))* #(.with_tenant(#tenant))* #(.with_attribute(#names, #values))*
            };
            ::pointsman::__private::scope(#context, async move { #typed #(#statements)* }).await
        }))?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn misuse_is_explained() {
        let function = quote!(
            async fn f() {}
        );
        for (arguments, item, expected) in [
            (
                quote!(),
                quote!(
                    fn f() {}
                ),
                "needs an async function",
            ),
            (
                quote!(),
                quote!(
                    struct S;
                ),
                "goes on an async function",
            ),
            (quote!(), quote!(impl S { fn f() {} }), "no async function to route"),
            (quote!(), quote!(impl S { #[route] fn f() {} }), "needs an async function"),
            (quote!(usin = "a"), function.clone(), "expected `using = ..`"),
            (quote!("reports"), function.clone(), "`using = \"reports\"`"),
            (quote!(using = "a", using = "b"), function, "given twice"),
        ] {
            let error = expand(arguments, item).unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }
}
