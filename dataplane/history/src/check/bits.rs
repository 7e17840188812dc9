//! A square matrix of bits, which holds for each operation the set of those known to precede it.

#[derive(Clone)]
pub struct Matrix {
    words_per_row: usize,
    words: Vec<u64>,
}

impl Matrix {
    pub fn new(size: usize) -> Matrix {
        let words_per_row = size.div_ceil(64);
        Matrix { words_per_row, words: vec![0; size * words_per_row] }
    }

    /// Whether `member` is in the set of `row`.
    pub fn has(&self, row: usize, member: usize) -> bool {
        self.words[row * self.words_per_row + member / 64] >> (member % 64) & 1 == 1
    }

    pub fn insert(&mut self, row: usize, member: usize) {
        self.words[row * self.words_per_row + member / 64] |= 1 << (member % 64);
    }

    /// Adds `member`, and the set of `member`, to the set of `row`.
    pub fn inherit(&mut self, row: usize, member: usize) {
        for word in 0..self.words_per_row {
            self.words[row * self.words_per_row + word] |= self.words[member * self.words_per_row + word];
        }
        self.insert(row, member);
    }

    /// Adds `member`, and its set in another matrix of the same size, to the set of `row`.
    pub fn inherit_from(&mut self, row: usize, other: &Matrix, member: usize) {
        for word in 0..self.words_per_row {
            self.words[row * self.words_per_row + word] |= other.words[member * self.words_per_row + word];
        }
        self.insert(row, member);
    }
}
