//! Properties that hold for any input. Each `check` panics if one does not, and otherwise says whether
//! the input was taken.
#![forbid(unsafe_code)]

pub mod file;
pub mod request;

#[cfg(test)]
mod tests {
    use std::{fs, panic::catch_unwind, path::Path};

    use fastrand::Rng;

    const SLY: [&str; 14] = [
        "\r\n",
        "\"",
        "<",
        ">",
        "&",
        "&#13;&#10;",
        "&quot;",
        "\0",
        "é",
        "-",
        "4294967296",
        "1e308",
        ",",
        ";",
    ];

    fn mutate(bytes: &mut Vec<u8>, seeds: &[Vec<u8>], rng: &mut Rng) {
        let (start, other) = (rng.usize(..=bytes.len()), &seeds[rng.usize(..seeds.len())]);
        let end = bytes.len().min(start + [0, 1, 8][rng.usize(..3)]);
        let new = match rng.u8(..4) {
            0 => vec![rng.u8(..)],
            1 => vec![rng.digit(10) as u8],
            2 => SLY[rng.usize(..SLY.len())].into(),
            _ => other[rng.usize(..other.len())..].iter().copied().take(rng.usize(..80)).collect(),
        };
        bytes.splice(start..end, new);
    }

    /// Every seed must be taken as it is, and enough of the mutants for the run to mean something.
    fn holds_for_mutants(target: &str, check: fn(&[u8]) -> bool, count: u64) {
        let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("seeds").join(target);
        let mut paths: Vec<_> = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect();
        paths.sort();
        let seeds: Vec<_> = paths.iter().map(|path| fs::read(path).unwrap()).collect();
        paths.iter().zip(&seeds).for_each(|(path, seed)| assert!(check(seed), "{}", path.display()));
        let is_taken = |seed: &u64| {
            let mut rng = Rng::with_seed(*seed);
            let mut bytes = seeds[rng.usize(..seeds.len())].clone();
            (0..rng.u8(1..4)).for_each(|_| mutate(&mut bytes, &seeds, &mut rng));
            catch_unwind(|| check(&bytes)).unwrap_or_else(|_| panic!("seed {seed}: {}", bytes.escape_ascii()))
        };
        let taken = (0..count).filter(is_taken).count() as u64;
        assert!((count / 20..count).contains(&taken), "{taken} of {count} were taken");
    }

    #[test]
    fn whatever_is_asked_only_sound_sip_goes_out() {
        holds_for_mutants("request", super::request::check, 3000);
    }

    #[test]
    fn whatever_a_file_holds_it_is_read_or_refused() {
        holds_for_mutants("file", super::file::check, 20_000);
    }
}
