//! For each line on standard input, times that many calls of the plug-in, and prints the
//! nanoseconds of one. The plug-in's path is the argument.

use std::time::{Duration, Instant};

use extism::{Error, Manifest, Plugin, Wasm};

fn main() -> Result<(), Error> {
    let file = std::env::args().nth(1).ok_or(Error::msg("give the plug-in's path"))?;
    // The same limits as a policy has.
    let manifest = Manifest::new([Wasm::data(std::fs::read(file)?)])
        .with_timeout(Duration::from_secs(1))
        .with_memory_max(1024)
        .with_config_key("default", "main");
    let mut plugin = Plugin::new(manifest, [], false)?;
    for line in std::io::stdin().lines() {
        let (calls, start) = (line?.parse::<u32>()?, Instant::now());
        for _ in 0..calls {
            assert_eq!(plugin.call::<&str, &str>("route", "read\nselect\n\n\n")?, "group\nmain\ndefault");
        }
        println!("{}", (start.elapsed() / calls).as_nanos());
    }
    Ok(())
}
