printf . >> ../count
echo "u = $1"
