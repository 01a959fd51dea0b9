//! WASI with nothing behind it.
//!
//! Language runtimes import WASI whether or not a policy uses it, each in its own version. So the
//! stubs are made from the component's own imports. Clocks and randomness work, and prints go to
//! the log. Any other function answers `access-denied` or an empty value if it can, and traps if
//! it cannot. None waits.

use std::time::{Duration, SystemTime};

use wasmtime::component::types::{ComponentItem, Type};
use wasmtime::component::{Component, Linker, Resource, ResourceType, Val};
use wasmtime::{Result, StoreContextMut, bail};

use super::MAX_TEXT_BYTES;
use super::bindings::InstanceState;
use crate::clock::Moment;

/// Stands for every kind of resource: streams, and pollables that are ready at once.
struct StubResource;

/// A handle takes an entry in wasmtime's tables, which no limiter sees.
const HANDLE_BYTES: usize = 64;
const MAX_RANDOM_BYTES: u64 = 64 << 10;

pub(super) fn add_stubs(linker: &mut Linker<InstanceState>, component: &Component) -> Result<()> {
    let engine = component.engine();
    for (name, import) in component.component_type().imports(engine) {
        let (true, ComponentItem::ComponentInstance(interface)) = (name.starts_with("wasi:"), import.ty) else {
            continue;
        };
        let mut stubs = linker.instance(name)?;
        let unversioned = name.split('@').next().unwrap_or(name);
        for (item, export) in interface.exports(engine) {
            match export.ty {
                ComponentItem::Resource(_) => {
                    stubs.resource(item, ResourceType::host::<StubResource>(), |mut store, _| {
                        let memory = &mut store.data_mut().memory;
                        memory.used = memory.used.saturating_sub(HANDLE_BYTES);
                        Ok(())
                    })?
                }
                ComponentItem::ComponentFunc(_) => {
                    let (interface, function) = (unversioned.to_owned(), item.to_owned());
                    stubs.func_new(item, move |mut store, signature, arguments, results| {
                        store.data_mut().cpu.on_tick()?;
                        let value = answer(&mut store, &interface, &function, arguments, signature.results().next())?;
                        results.iter_mut().zip(value).for_each(|(result, value)| *result = value);
                        // The dynamic API leaves it to the host to give borrowed handles back.
                        let handles = arguments.iter().flat_map(|argument| match argument {
                            Val::List(items) => items,
                            single => std::slice::from_ref(single),
                        });
                        for argument in handles {
                            if let Val::Resource(handle) = argument {
                                handle.resource_drop(&mut store)?;
                            }
                        }
                        Ok(())
                    })?;
                }
                _ => {}
            }
        }
    }
    Ok(())
}

fn answer(
    store: &mut StoreContextMut<InstanceState>,
    interface: &str,
    function: &str,
    arguments: &[Val],
    result: Option<Type>,
) -> Result<Option<Val>> {
    let ok = |value: Option<Val>| Val::Result(Ok(value.map(Box::new)));
    let method = function.strip_prefix("[method]").unwrap_or(function);
    Ok(Some(match (interface, method, arguments) {
        ("wasi:clocks/wall-clock", "now", _) => datetime(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()),
        ("wasi:clocks/wall-clock", "resolution", _) => datetime(Duration::from_micros(1)),
        ("wasi:clocks/monotonic-clock", "now", _) => Val::U64(Moment::now().since(Moment::NEVER).as_nanos() as u64),
        ("wasi:clocks/monotonic-clock", "resolution", _) => Val::U64(1_000),

        (_, "get-random-u64" | "get-insecure-random-u64", _) => Val::U64(getrandom::u64()?),
        (_, "insecure-seed", _) => Val::Tuple(vec![Val::U64(getrandom::u64()?), Val::U64(getrandom::u64()?)]),
        (_, "get-random-bytes" | "get-insecure-random-bytes", &[Val::U64(length @ ..=MAX_RANDOM_BYTES)]) => {
            let mut bytes = vec![0; length as usize];
            getrandom::fill(&mut bytes)?;
            Val::List(bytes.into_iter().map(Val::U8).collect())
        }

        (_, "get-stdin" | "get-stdout" | "get-stderr" | "input-stream.subscribe" | "output-stream.subscribe", _)
        | (_, "subscribe-duration", [Val::U64(0)]) => {
            store.data_mut().memory.charge(HANDLE_BYTES)?;
            Val::Resource(Resource::<StubResource>::new_own(0).try_into_resource_any(store)?)
        }
        (_, "subscribe-duration" | "subscribe-instant", _) => bail!("it tried to sleep, which a policy cannot do"),
        (_, "pollable.ready", _) => Val::Bool(true),
        (_, "pollable.block", _) => return Ok(None),
        (_, "poll", [Val::List(pollables)]) => Val::List((0..pollables.len() as u32).map(Val::U32).collect()),

        (_, "output-stream.check-write", _) => ok(Some(Val::U64(4096))),
        (_, "output-stream.flush" | "output-stream.blocking-flush", _) => ok(None),
        (_, "output-stream.write" | "output-stream.blocking-write-and-flush", [_, Val::List(bytes)]) => {
            print(store.data_mut(), bytes);
            ok(None)
        }
        ("wasi:cli/exit", ..) => bail!("it exited"),

        ("wasi:random/random" | "wasi:random/insecure", ..) => bail!("it asked for too many random bytes"),
        _ => match result.as_ref().and_then(nothing) {
            Some(value) => value,
            None => bail!("it called `{function}` of {interface}, which a policy cannot use"),
        },
    }))
}

/// The value of this type that says there is nothing here.
fn nothing(of: &Type) -> Option<Val> {
    let denial = |name: &&str| matches!(*name, "access" | "access-denied" | "closed" | "HTTP-request-denied");
    match of {
        Type::List(_) => Some(Val::List(Vec::new())),
        Type::Option(_) => Some(Val::Option(None)),
        Type::Result(result) => {
            let error = match result.err()? {
                Type::Enum(codes) => Val::Enum(codes.names().find(denial)?.to_owned()),
                Type::Variant(codes) => {
                    Val::Variant(codes.cases().map(|case| case.name).find(denial)?.to_owned(), None)
                }
                _ => return None,
            };
            Some(Val::Result(Err(Some(Box::new(error)))))
        }
        _ => None,
    }
}

fn datetime(time: Duration) -> Val {
    Val::Record(vec![
        ("seconds".into(), Val::U64(time.as_secs())),
        ("nanoseconds".into(), Val::U32(time.subsec_nanos())),
    ])
}

fn print(state: &mut InstanceState, bytes: &[Val]) {
    for byte in bytes {
        match *byte {
            Val::U8(b'\n') => {
                state.log.write(String::from_utf8_lossy(&std::mem::take(&mut state.printed)).into_owned())
            }
            Val::U8(byte) if state.printed.len() < MAX_TEXT_BYTES => state.printed.push(byte),
            _ => {}
        }
    }
}
