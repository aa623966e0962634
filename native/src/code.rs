//! The erasure code: parity j is the sum of a^(j*c) times shard c.

use bytes::Bytes;

use crate::field::{add_product, inverse, multiply, power};

pub fn coefficient(row: usize, position: usize) -> u8 {
    power(row * position)
}

/// The blocks that are `None`, in order, given one row of parity for each. Short blocks end in zeros.
pub fn decode(blocks: &[Option<&Bytes>], parity: Vec<(usize, Vec<u8>)>) -> Vec<Vec<u8>> {
    let missing: Vec<usize> = (0..blocks.len()).filter(|&position| blocks[position].is_none()).collect();
    let mut equations = Vec::with_capacity(parity.len());
    for (row, mut sum) in parity {
        for (position, block) in blocks.iter().enumerate() {
            add_product(&mut sum, coefficient(row, position), block.map_or(&[], |block| block));
        }
        equations.push((missing.iter().map(|&position| coefficient(row, position)).collect(), sum));
    }
    solve(equations)
}

/// Gauss-Jordan. No pivot is zero: every square submatrix within the code's limits is invertible.
fn solve(mut equations: Vec<(Vec<u8>, Vec<u8>)>) -> Vec<Vec<u8>> {
    for column in 0..equations.len() {
        let (mut factors, mut sum) = equations.remove(column);
        let scale = inverse(factors[column]);
        if scale != 1 {
            factors.iter_mut().for_each(|factor| *factor = multiply(scale, *factor));
            let unscaled = std::mem::take(&mut sum);
            sum.resize(unscaled.len(), 0);
            add_product(&mut sum, scale, &unscaled);
        }
        for (other_factors, other_sum) in &mut equations {
            let factor = other_factors[column];
            add_product(other_factors, factor, &factors);
            add_product(other_sum, factor, &sum);
        }
        equations.insert(column, (factors, sum));
    }
    equations.into_iter().map(|(_, block)| block).collect()
}
