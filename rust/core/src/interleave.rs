//! Transposes a few series into the lanes. For a cheap step this takes as long as the step itself.

/// `target[i * lanes + lane] = sources[lane][i]`, for sources of one length.
pub(crate) fn interleave(target: &mut [f64], sources: &[&[f64]]) {
    let (lanes, len) = (sources.len(), sources[0].len());
    assert!(target.len() >= len * lanes && sources.iter().all(|source| source.len() == len));
    let done = in_squares(target, sources);
    for (pair, sources) in sources.as_chunks::<2>().0.iter().enumerate() {
        let rows = target[done * lanes..].chunks_exact_mut(lanes);
        for (row, (a, b)) in rows.zip(sources[0][done..].iter().zip(&sources[1][done..])) {
            row[2 * pair..][..2].copy_from_slice(&[*a, *b]);
        }
    }
}

/// Returns how many numbers of each source it has moved.
#[cfg(target_arch = "x86_64")]
fn in_squares(target: &mut [f64], sources: &[&[f64]]) -> usize {
    use std::arch::x86_64::*;

    /// # Safety
    /// The sources have `len` numbers, an even count, and `target` has as many rows.
    #[target_feature(enable = "avx")]
    unsafe fn transpose(target: *mut f64, sources: &[&[f64]], len: usize) {
        let lanes = sources.len();
        for (group, sources) in sources.as_chunks::<4>().0.iter().enumerate() {
            let [a, b, c, d] = sources.map(<[f64]>::as_ptr);
            for i in (0..len).step_by(2) {
                // SAFETY: the caller's promise covers the numbers and the rows i and i + 1.
                unsafe {
                    let even = _mm256_loadu2_m128d(c.add(i), a.add(i));
                    let odd = _mm256_loadu2_m128d(d.add(i), b.add(i));
                    let row = target.add(i * lanes + 4 * group);
                    _mm256_storeu_pd(row, _mm256_unpacklo_pd(even, odd));
                    _mm256_storeu_pd(row.add(lanes), _mm256_unpackhi_pd(even, odd));
                }
            }
        }
    }

    if !sources.len().is_multiple_of(4) || !is_x86_feature_detected!("avx") {
        return 0;
    }
    let len = sources[0].len() / 2 * 2;
    // SAFETY: the processor has AVX, and `interleave` has checked all lengths.
    unsafe { transpose(target.as_mut_ptr(), sources, len) };
    len
}

#[cfg(not(target_arch = "x86_64"))]
fn in_squares(_: &mut [f64], _: &[&[f64]]) -> usize {
    0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_number_lands_in_its_lane() {
        for (lanes, len) in [2, 4, 6, 8, 32].into_iter().flat_map(|l| (0..20).map(move |n| (l, n)))
        {
            let series = |lane| Vec::from_iter((0..len).map(|i| (i * lanes + lane) as f64));
            let (all, mut target) =
                (Vec::from_iter((0..lanes).map(series)), vec![-1.0; len * lanes + 1]);
            interleave(&mut target, &Vec::from_iter(all.iter().map(Vec::as_slice)));
            assert!(target.into_iter().eq((0..len * lanes).map(|i| i as f64).chain([-1.0])));
        }
    }
}
