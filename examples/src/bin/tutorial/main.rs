//! The service in `docs/tutorial.md`, as it stands after each step. The page says what each step needs.
//!
//! `cargo run -p pointsman-examples --bin tutorial step0`

/// Each step is a whole `main.rs`. They share one binary, since each would link all of wasmtime.
macro_rules! steps {
    ($($step:ident),*) => {
        $(mod $step {
            include!(concat!(stringify!($step), ".rs"));

            pub(super) fn run() -> Result<(), Box<dyn std::error::Error>> {
                main()
            }
        })*

        fn main() -> Result<(), Box<dyn std::error::Error>> {
            match std::env::args().nth(1).as_deref() {
                $(Some(stringify!($step)) => $step::run(),)*
                _ => Err(concat!("give one of:", $(" ", stringify!($step)),*).into()),
            }
        }
    };
}

steps!(step0, step1, step2, step3);
