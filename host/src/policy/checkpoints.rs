//! Gives a component more places where its CPU time is checked.
//!
//! Wasmtime checks at the start of each function and loop. Code that has neither is never stopped,
//! and as a deep recursion unwinds, the same stretch of it runs thousands of times. So an empty
//! loop is put into each stretch that is too long.

use wasm_encoder::{CodeSection, Encode, Section};
use wasmparser::{FunctionBody, Operator, Parser, Payload, TypeRef};
use wasmtime::{Result, ensure};

/// The most instructions that may run unchecked after a call returns, and anywhere else. A guest's
/// stack holds at most 32,768 calls.
pub(super) const SPACING: (u32, u32) = (64, 10_000);
/// `loop`, with no result, and `end`.
const CHECKPOINT: [u8; 3] = [0x03, 0x40, 0x0b];
const MAX_NESTING: usize = 32;

/// The same component, with checkpoints in each of its modules.
pub(super) fn add(component: &[u8]) -> Result<Vec<u8>> {
    let (mut out, mut outer) = (Vec::with_capacity(component.len()), Vec::new());
    let (mut code, mut bodies, mut imported) = (CodeSection::new(), 0, 0);
    for payload in Parser::new(0).parse_all(component) {
        let payload = payload?;
        match &payload {
            Payload::Version { range, .. } => {
                out.extend(&component[range.clone()]);
                imported = 0;
            }
            Payload::ModuleSection { .. } | Payload::ComponentSection { .. } => {
                ensure!(outer.len() < MAX_NESTING, "it is nested more than {MAX_NESTING} deep");
                out.extend(payload.as_section().map(|(id, _)| id));
                outer.push(std::mem::take(&mut out));
            }
            Payload::End(_) => {
                if let Some(parent) = outer.pop() {
                    std::mem::replace(&mut out, parent).encode(&mut out);
                }
            }
            Payload::CodeSectionStart { count: count @ 1.., .. } => bodies = *count,
            Payload::CodeSectionEntry(body) => {
                if code.raw(&with_checkpoints(body, imported)?).len() == bodies {
                    std::mem::take(&mut code).append_to(&mut out);
                }
            }
            other => {
                if let Payload::ImportSection(imports) = other {
                    for import in imports.clone().into_imports() {
                        imported += u32::from(matches!(import?.ty, TypeRef::Func(_) | TypeRef::FuncExact(_)));
                    }
                }
                if let Some((id, contents)) = other.as_section().and_then(|(id, at)| Some((id, component.get(at)?))) {
                    out.push(id);
                    contents.encode(&mut out);
                }
            }
        }
    }
    Ok(out)
}

fn with_checkpoints(body: &FunctionBody, imported: u32) -> Result<Vec<u8>> {
    let (mut out, mut rest, mut at) = (Vec::new(), body.as_bytes(), body.range().start);
    for place in places(body, imported)?.into_iter().rev() {
        out.extend(rest.split_off(..place - at).unwrap_or_default());
        out.extend(CHECKPOINT);
        at = place;
    }
    out.extend(rest);
    Ok(out)
}

/// The offsets that need a checkpoint, from the last to the first.
///
/// It walks backwards, keeping the length of the longest path from here to a check or a return.
fn places(body: &FunctionBody, imported: u32) -> Result<Vec<usize>> {
    let operators = body.get_operators_reader()?.into_iter_with_offsets().collect::<Result<Vec<_>, _>>()?;
    // For each block that is open: that length after its end, and on its other arm.
    let mut blocks: Vec<(u32, u32)> = Vec::new();
    let (mut places, mut ahead) = (Vec::new(), 0);
    for (index, (operator, offset)) in operators.iter().enumerate().rev() {
        // A branch to a loop meets a check at once, so taking its end instead only errs to be safe.
        let after = |depth: u32| blocks.iter().nth_back(depth as usize).map_or(0, |block| block.0);
        ahead = match operator {
            Operator::End => blocks.push_mut((ahead, ahead)).0,
            Operator::Else => blocks.pop().map_or(0, |(after_end, _)| blocks.push_mut((after_end, ahead)).0),
            Operator::If { .. } => blocks.pop().map_or(0, |(_, other_arm)| other_arm).max(ahead) + 1,
            Operator::Block { .. } => blocks.pop().map_or(0, |_| ahead),
            Operator::Loop { .. } => blocks.pop().map_or(0, |_| 0),
            Operator::Br { relative_depth } => after(*relative_depth) + 1,
            Operator::BrIf { relative_depth }
            | Operator::BrOnNull { relative_depth }
            | Operator::BrOnNonNull { relative_depth } => after(*relative_depth).max(ahead) + 1,
            Operator::BrTable { targets } => {
                targets.targets().flatten().chain([targets.default()]).map(after).max().unwrap_or(0) + 1
            }
            Operator::Return | Operator::Unreachable => 0,
            // An imported function may be the host's, which starts with no check.
            Operator::Call { function_index } if *function_index >= imported => 0,
            // These only name a value, and cost nothing once compiled.
            Operator::LocalGet { .. }
            | Operator::LocalSet { .. }
            | Operator::LocalTee { .. }
            | Operator::I32Const { .. }
            | Operator::I64Const { .. } => ahead,
            _ => ahead + 1,
        };
        let follows_call = matches!(
            operators[..index].last(),
            Some((Operator::Call { .. } | Operator::CallIndirect { .. } | Operator::CallRef { .. }, _))
        );
        if ahead > if follows_call { SPACING.0 } else { SPACING.1 } {
            places.push(*offset);
            ahead = 0;
        }
    }
    Ok(places)
}
